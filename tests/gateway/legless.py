"""For scripted peers, which speak on a link and have no calls of their own."""

import pytest

from scudif_gateway.stack import Stack


class Legless(Stack):
    def create_leg(self, peer):
        pytest.fail(f"a call was routed to {type(self).__name__}, which has no legs")

    adopt = forget = create_leg
