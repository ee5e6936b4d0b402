import random

import pytest

from securefed.federation.frames import FrameRouter

NAMES = ("hub", "keeper", "witness")


def trio():
    fed = {name: [] for name in NAMES}
    routers = {
        name: FrameRouter(
            NAMES, at, bytes(16), lambda *frame, own=fed[name]: own.append(frame), numbered=True
        )
        for at, name in enumerate(NAMES)
    }
    return routers, fed


@pytest.mark.parametrize("seed", range(10))
def test_frames_that_come_by_both_routes_in_any_order_are_fed_once_and_in_order(seed):
    (routers, fed), draw = trio(), random.Random(seed)
    contents, linked_from = [bytes([n]) for n in range(20)], draw.randrange(20)
    flying = [
        message
        for at, content in enumerate(contents)
        for message in routers["keeper"].address(2, content, linked=at >= linked_from)
    ]
    while flying:
        message = flying.pop(draw.randrange(len(flying)))
        flying += routers[message.recipient].receive(message.content)
    assert fed == {"hub": [], "keeper": [], "witness": [(1, content) for content in contents]}


def test_the_relay_is_dropped_only_once_a_frame_of_this_session_has_come_straight():
    routers, _ = trio()

    def recipients():
        return [each.recipient for each in routers["keeper"].address(2, b"x", linked=True)]

    straight, relayed = routers["witness"].address(1, b"x", linked=True)
    routers["keeper"].receive(relayed.content)
    assert recipients() == ["witness", "hub"]
    routers["keeper"].receive(straight.content)
    assert recipients() == ["witness"]
