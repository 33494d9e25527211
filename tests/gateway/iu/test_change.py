"""Service change: the users', the network's, and a modem's."""

import pytest

from scudif_gateway.events import Change, Origin, Service
from scudif_gateway.iu import ranap
from scudif_gateway.iu.rab import Transparent
from scudif_gateway.routing import Route
from scudif_lab.handset.settings import Traits
from scudif_lab.user import MULTIMEDIA_FIRST
from scudif_media.bearers import G711, Amr, Multimedia
from scudif_media.control import BearerFailed, Modify, Reserve
from tests.gateway.iu.network import MULTIMEDIA, SPEECH, Network
from tests.gateway.iu.script import VIDEO_BC, ScriptedRnc

RESPONSE = "< RAB ASSIGNMENT RESPONSE"
MODEM = Service(modes=MULTIMEDIA_FIRST, multimedia=Multimedia(33600), analogue=True)


def rab(mode):
    return [f"> RAB ASSIGNMENT REQUEST ({mode})", RESPONSE]


def asked(mode):
    return [f"> MODIFY ({mode})", f"< MODIFY COMPLETE ({mode})"]


def in_mode(mode, traits=None, **settings):
    network = Network(traits, **settings)
    return network.in_speech() if mode is SPEECH else network.in_multimedia()


def after(network, action, *arguments, seconds=1):
    action(*arguments)
    network.run(seconds)
    return network.news()


def downgraded(traits=None, **settings):
    network = in_mode(MULTIMEDIA, traits, **settings)
    after(network, network.mobile.lose_coverage, network.now)
    assert network.modes is SPEECH
    return network


# The users' changes.


@pytest.mark.parametrize("mode", [SPEECH, MULTIMEDIA])
def test_the_handsets_change_is_completed_after_the_rab(mode):
    network = in_mode(mode.other)
    news = after(network, network.mine.switch, mode)
    assert news == [f"< MODIFY ({mode})", *rab(mode), f"> MODIFY COMPLETE ({mode})"]
    assert network.modes is mode


@pytest.mark.parametrize("mode", [SPEECH, MULTIMEDIA])
def test_the_far_partys_change_has_its_rab_after_the_handset_accepts(mode):
    network = in_mode(mode.other)
    assert after(network, network.theirs.switch, mode) == asked(mode) + rab(mode)
    assert network.modes is mode


@pytest.mark.parametrize(("asks", "decides"), [("mine", "gateway"), ("theirs", "handset")])
def test_the_old_mode_flows_until_the_change_is_accepted(asks, decides):
    network = in_mode(SPEECH)
    getattr(network, decides).habits.decides_after = 5
    before = len(network.orders(Reserve, Modify))
    after(network, getattr(network, asks).switch, MULTIMEDIA, seconds=4.9)
    assert len(network.orders(Reserve, Modify)) == before
    network.run()
    orders = [(type(each), each.bearer.codec) for each in network.orders(Reserve, Modify)[before:]]
    assert orders == [(Reserve, Multimedia()), (Modify, Multimedia())]


def test_the_far_partys_refusal_is_a_reject_with_58_and_the_old_capability():
    network = in_mode(SPEECH)
    network.gateway.habits.refuses = (MULTIMEDIA,)
    news = after(network, network.mine.switch, MULTIMEDIA)
    assert news == ["< MODIFY (multimedia)", "> MODIFY REJECT (speech, #58)"]
    assert (network.mine.refusals, network.modes) == ([58], SPEECH)


def test_a_mode_that_the_far_party_never_agreed_is_rejected_at_once():
    network = Network()
    network.gateway.habits.modes = (SPEECH,)
    network.gateway.habits.decides_after = 10
    news = after(network.in_speech(), network.mine.switch, MULTIMEDIA)
    assert news[-1] == "> MODIFY REJECT (speech, #58)"


def test_the_handsets_refusal_leaves_the_call_as_it_was():
    network = in_mode(SPEECH)
    network.handset.habits.refuses = (MULTIMEDIA,)
    news = after(network, network.theirs.switch, MULTIMEDIA)
    assert news == ["> MODIFY (multimedia)", "< MODIFY REJECT (speech, #58)"]
    assert (network.theirs.refusals, network.modes) == ([58], SPEECH)


def test_t323_clears_both_legs_with_102():
    network = in_mode(SPEECH, Traits(modify="ignore"))
    assert after(network, network.theirs.switch, MULTIMEDIA, seconds=29.9) == asked(MULTIMEDIA)[:1]
    network.run()
    assert network.mine.cause == network.theirs.cause == 102
    assert network.is_clean()


@pytest.mark.parametrize("mode", [SPEECH, MULTIMEDIA])
def test_a_failed_rab_rejects_the_handsets_change_and_restores_the_bearer(mode):
    network = in_mode(mode.other)
    network.traits.rab_fails, bearer = (mode,), network.leg.ordered
    news = after(network, network.mine.switch, mode)
    assert news[2:] == [f"{RESPONSE} (failed)", f"> MODIFY REJECT ({mode.other}, #58)"]
    assert network.orders(Reserve, Modify)[-1] == Modify(bearer)
    assert network.modes is mode.other


def test_a_failed_rab_takes_back_a_handset_that_had_accepted():
    network = in_mode(SPEECH, Traits(rab_fails=(MULTIMEDIA,)))
    news = after(network, network.theirs.switch, MULTIMEDIA)
    assert news[3:] == [f"{RESPONSE} (failed)", *asked(SPEECH)]
    assert (network.theirs.refusals, network.modes) == ([58], SPEECH)


def test_a_handset_that_will_not_go_back_is_cleared():
    rnc = ScriptedRnc().call()
    rnc.theirs.switch(MULTIMEDIA)
    rnc.answers()
    rnc.send("031f" + VIDEO_BC[2:])
    assert rnc.send(ranap.RabAssignmentResponse(1, failure=21)) == ["831701a0"]
    assert rnc.send("0313" + VIDEO_BC[2:] + "02e0ba") == ["832502e2ba"]


def test_an_unanswered_rab_fails_the_change_and_a_late_answer_ends_the_call():
    rnc = ScriptedRnc().call()
    rnc.send("0317" + VIDEO_BC[2:])
    assert rnc.answers(10) == ["831301a002e2ba"]
    assert rnc.send(ranap.RabAssignmentResponse(1)) == ["832502e2a9"]


def test_a_request_while_the_rab_changes_is_rejected():
    rnc = ScriptedRnc().call()
    rnc.theirs.switch(MULTIMEDIA)
    rnc.answers()
    rnc.send("031f" + VIDEO_BC[2:])
    assert rnc.send("0317 01a0") == ["831309a1b81988201563008802e2ba"]


@pytest.mark.parametrize("mode", [SPEECH, MULTIMEDIA])
def test_crossing_requests_make_one_change(mode):
    network = in_mode(mode.other)
    network.theirs.switch(mode)
    assert after(network, network.mine.switch, mode) == [
        f"> MODIFY ({mode})",
        f"< MODIFY ({mode})",
        *rab(mode),
        f"> MODIFY COMPLETE ({mode})",
    ]
    assert network.modes is mode
    assert not (network.mine.asking or network.theirs.asking)


def test_multimedia_that_does_not_come_up_falls_back_to_speech_and_stays_there():
    network = in_mode(MULTIMEDIA)
    news = after(network, network.leg.on_media, BearerFailed("H.245 gave up"), network.now)
    assert (news, network.modes) == (asked(SPEECH) + rab(SPEECH), SPEECH)


@pytest.mark.parametrize(
    ("modes", "cause"), [((SPEECH,), 47), ((MULTIMEDIA,), 47), (MULTIMEDIA_FIRST, 58)]
)
def test_a_bearer_that_fails_with_no_way_to_speech_ends_the_call(modes, cause):
    network = Network(Traits(modify="reject"), refused_downgrade="revert").originate(modes)
    after(network, network.leg.on_media, BearerFailed("it failed"), network.now)
    assert network.mine.cause == network.theirs.cause == cause


# Speech codecs.


@pytest.mark.parametrize("direction", [Network.originate, Network.terminate])
def test_the_rab_has_the_far_partys_mode_set_from_the_answer_on(direction):
    network = Network(amr_modes=[7, 0, 2, 4])
    network.gateway.habits.codecs = (G711(), Amr((0, 2, 5)))
    direction(network)
    assert network.mobile.rab.configuration == network.leg.ordered.codec == Amr((0, 2))
    assert network.mine.active


def test_a_new_mode_set_modifies_the_rab_and_sends_no_modify():
    network = in_mode(SPEECH)
    assert after(network, network.theirs.switch, Change(mode=SPEECH, codec=Amr((7,)))) == rab(
        SPEECH
    )
    assert network.mobile.codec == network.leg.codec == Amr((7,))


def test_a_change_of_speech_codec_alone_never_fails():
    network = in_mode(SPEECH)
    network.traits.rab_fails = (SPEECH,)
    assert after(network, network.theirs.switch, Change(mode=SPEECH, codec=G711())) == []
    news = after(network, network.theirs.switch, Change(mode=SPEECH, codec=Amr((7,))))
    assert news[-1] == f"{RESPONSE} (failed)"
    assert (network.theirs.refusals, network.leg.ordered.codec) == ([], Amr())


# The network's changes.


def test_lost_coverage_asks_both_parties_together_and_then_changes_the_rab():
    network = in_mode(MULTIMEDIA)
    assert network.mobile.rab.alternative == Amr()
    network.handset.habits.decides_after, network.gateway.habits.decides_after = 3, 5
    news = after(network, network.mobile.lose_coverage, network.now)
    assert news == ["< RAB MODIFY REQUEST", "> MODIFY (speech)"]
    assert network.theirs.asked == Change(mode=SPEECH, origin=Origin.NETWORK)
    assert after(network, network.run, 2) == ["< MODIFY COMPLETE (speech)"]
    assert after(network, network.run, 2) == rab(SPEECH)
    assert network.modes is SPEECH


@pytest.mark.parametrize("refuses", ["handset", "gateway"])
@pytest.mark.parametrize("setting", ["clear", "revert"])
def test_a_refused_downgrade_clears_the_call_or_is_reverted(refuses, setting):
    network = in_mode(MULTIMEDIA, refused_downgrade=setting)
    getattr(network, refuses).habits.refuses = (SPEECH,)
    news = after(network, network.mobile.lose_coverage, network.now)
    assert rab(SPEECH)[0] not in news
    if setting == "clear":
        assert network.mine.cause == network.theirs.cause == 58
    else:
        assert network.modes is MULTIMEDIA


def test_an_upgrade_asks_the_handset_then_the_far_party_then_the_rnc():
    network = downgraded()
    assert network.mobile.rab.alternative == Transparent()
    network.handset.habits.decides_after = network.gateway.habits.decides_after = 3
    news = after(network, network.mobile.regain_coverage, network.now, seconds=2)
    assert news == ["< RAB MODIFY REQUEST", "> MODIFY (multimedia, network upgrade)"]
    assert (network.mine.asked.origin, network.theirs.asked) == (Origin.NETWORK, None)
    assert after(network, network.run, 1) == ["< MODIFY COMPLETE (multimedia)"]
    assert network.theirs.asked == Change(mode=MULTIMEDIA, origin=Origin.NETWORK)
    assert after(network, network.run, 2) == rab(MULTIMEDIA)
    assert network.modes is MULTIMEDIA


def test_an_upgrade_that_the_handset_refuses_never_reaches_the_far_party():
    network = downgraded()
    network.handset.habits.refuses, network.gateway.habits.decides_after = (MULTIMEDIA,), 60
    news = after(network, network.mobile.regain_coverage, network.now)
    assert news[2:] == ["< MODIFY REJECT (speech, #58)"]
    assert (network.theirs.asked, network.modes) == (None, SPEECH)


def test_an_upgrade_that_the_far_party_refuses_takes_the_handset_back():
    network = downgraded()
    network.gateway.habits.refuses = (MULTIMEDIA,)
    news = after(network, network.mobile.regain_coverage, network.now)
    assert news[2:] == ["< MODIFY COMPLETE (multimedia)", *asked(SPEECH)]
    assert network.modes is SPEECH


def test_there_is_no_upgrade_without_enicm_or_the_far_partys_support():
    far_lacks_it = Network().terminate(Service(modes=MULTIMEDIA_FIRST, network_upgrade=False))
    after(far_lacks_it, far_lacks_it.mobile.lose_coverage, far_lacks_it.now)
    for network in far_lacks_it, downgraded(Traits(enicm=False)):
        assert network.mobile.rab.alternative is None
        request = ranap.RabModifyRequest(1)
        assert after(network, network.mobile.send_ranap, request, network.now)[1:] == []


def test_there_is_no_upgrade_from_speech_that_a_user_chose():
    network = downgraded()
    after(network, network.mobile.regain_coverage, network.now)
    after(network, network.mine.switch, SPEECH)
    assert network.mobile.rab.alternative is in_mode(SPEECH).mobile.rab.alternative is None


@pytest.mark.parametrize("enicm", [True, False])
def test_a_network_upgrade_from_the_far_side_has_the_indicator_and_needs_enicm(enicm):
    network = in_mode(SPEECH, Traits(enicm=enicm))
    news = after(network, network.theirs.switch, Change(mode=MULTIMEDIA, origin=Origin.NETWORK))
    assert news[:1] == (["> MODIFY (multimedia, network upgrade)"] if enicm else [])
    assert network.theirs.refusals == ([] if enicm else [58])


def test_without_an_alternative_lost_coverage_ends_the_call():
    network = in_mode(MULTIMEDIA, network_initiated_change=False)
    assert after(network, network.mobile.lose_coverage, network.now)[0] == "< RAB RELEASE REQUEST"
    assert network.theirs.cause == 41


# Multimedia over 3.1 kHz audio.


def limited(rate_limit, traits=None):
    network = Network(traits)
    network.gateway.routes = [Route(to=to, rate_limit=rate_limit) for to in ("wire", "user")]
    return network


def test_a_modem_call_has_the_fallback_repeat_indicator_and_v34():
    setup = ScriptedRnc().page(MODEM)
    assert setup.startswith("0305d20409a2b8198820156306c90401a0")


@pytest.mark.parametrize("direction", [Network.originate, Network.terminate])
@pytest.mark.parametrize(("limit", "rate"), [(32000, 31200), (31200, 31200), (28800, 28800)])
def test_a_rate_limit_modifies_the_user_rate_within_the_same_channel(direction, limit, rate):
    network = direction(limited(limit), MODEM)
    *_, connected, request, answer = network.news()
    assert "CONNECT ACKNOWLEDGE" in connected
    assert [request, answer] == asked(f"multimedia {rate / 1000} kbit/s")
    assert network.leg.ordered.codec == network.mobile.ordered.codec == Multimedia(rate, 33600)


@pytest.mark.parametrize("bearer", [Multimedia(64000), Multimedia(28800)])
def test_a_rate_limit_leaves_other_calls_alone(bearer):
    network = limited(31200).originate(Service(modes=MULTIMEDIA_FIRST, multimedia=bearer))
    assert network.news()[-1] == "< CONNECT ACKNOWLEDGE"


def test_a_rejected_user_rate_clears_the_call():
    network = limited(28800, Traits(modify="reject")).originate(MODEM)
    assert network.mine.cause == network.theirs.cause == 58


def test_a_modem_call_falls_back_to_speech_for_good():
    network = limited(28800)
    network.gateway.habits.modes = (SPEECH,)
    assert network.originate(MODEM).news()[10:] == asked(SPEECH) + rab(SPEECH)
    assert network.theirs.offer.service.analogue
    assert after(network, network.theirs.switch, MULTIMEDIA) == []
    assert after(network, network.mine.switch, MULTIMEDIA)[-1] == "> MODIFY REJECT (speech, #57)"


def test_a_fallback_waits_for_the_change_of_rate():
    network = Network().terminate(MODEM)
    network.news()
    network.leg.modify_rate(31200, network.now)
    news = after(network, network.theirs.switch, SPEECH)
    assert news == asked("multimedia 31.2 kbit/s") + asked(SPEECH) + rab(SPEECH)


def test_a_subscriber_with_a_modem_is_offered_speech_alone_for_a_speech_call():
    assert Network(multimedia_rate=33600).terminate().leg.modes == (SPEECH,)
    assert Network(multimedia_rate=33600).terminate(MULTIMEDIA_FIRST).leg.cc.analogue
