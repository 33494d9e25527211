from scudif_gateway.routing import Route, find_route


def routes(*tables):
    return [Route.model_validate(table) for table in tables]


def test_the_longest_prefix_wins():
    table = routes(
        {"to": "sip"}, {"prefix": "49", "to": "bicc"}, {"prefix": "4", "to": "clearmode"}
    )
    assert [find_route(table, "iu", n).to for n in ("4930", "44", "1")] == [
        "bicc",
        "clearmode",
        "sip",
    ]


def test_a_route_that_names_the_source_wins_and_serves_no_other():
    table = routes({"to": "sip"}, {"from": "iu", "to": "bicc"})
    assert find_route(table, "iu", "1").to == "bicc"
    assert find_route(table, "clearmode", "1").to == "sip"


def test_a_call_is_turned_back_only_by_a_route_that_says_so():
    assert find_route(routes({"to": "iu"}), "iu", "1") is None
    assert find_route(routes({"from": "iu", "to": "iu"}), "iu", "1").to == "iu"


def test_digits_are_stripped_and_prepended():
    assert Route(to="sip", strip=2, prepend="+").rewrite("0049301") == "+49301"
