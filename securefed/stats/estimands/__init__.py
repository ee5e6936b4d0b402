"""The populations to which an effect can refer, each given by a tilting function."""
