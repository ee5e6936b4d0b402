"""Files, frames and queries, read as pieces of uninterpreted cells."""
