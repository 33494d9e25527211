"""What tshark makes of mobility management, GSUP, and the RANAP that carries or ends them."""

import pytest

from scudif_gateway.iu import ranap
from scudif_gateway.mm import messages as mm
from scudif_gateway.mm.gsup import Procedure
from scudif_lab.handset.usim import Usim
from tests.gateway.mm.subscribers import ALICE, BOB, OPC, STRANGER, K
from tests.gateway.mm.test_scripted import FOLLOW_ON, IMSI, SERVICE, Handset
from tests.gateway.ss7 import tshark

FIELDS = (
    *("gsm_a.dtap.msg_mm_type", "gsm_a.dtap.rej_cause", "gsm_a.dtap.updating_type", "3gpp.tmsi"),
    *("gsm_a.dtap.rand", "gsm_a.dtap.autn", "gsm_a.dtap.auts", "gsm_a.lac", "e212.imsi"),
    *("ranap.procedureCode", "ranap.key", "ranap.radioNetwork", "ranap.iuSigConId", "ranap.lAC"),
    *("gsup.msg_type", "gsup.auts", "gsup.cn_domain", "ranap.tMSI"),
)


@pytest.mark.peer("tshark")
def test_every_message_has_the_meaning_that_we_intend(tmp_path):
    handset = Handset()
    lab = handset.lab
    handset.secure(FOLLOW_ON[: FOLLOW_ON.index(IMSI)] + IMSI)
    handset.send("059b")
    handset.send(SERVICE)
    for message in "055b", ranap.RelocationRequired(43), ranap.RelocationCancel(10), "0523":
        handset.send(message)
    handset.broadcast(ranap.ResetResource(((1, 1), (4, 7)), handset.rnc))
    bob = lab.register(Usim(BOB, K, OPC, sqn=5000, tmsi="01020304"), mm.Updating.PERIODIC)
    lab.dial(lab.phone, "7002").hang_up()
    lab.rnc.switch_off(bob, lab.world.now)
    lab.register(STRANGER)
    lab.register(Usim(ALICE))
    lab.dial(lab.handsets, "1", calling="9")
    lab.hlr.send(Procedure.CANCEL_LOCATION, 0, ALICE)
    lab.run()
    lab.world.write_capture(tmp_path / "mm.pcapng")
    options = "-d", "tcp.port==4222,gsm_ipa"
    packets = tshark.read(tmp_path / "mm.pcapng", "ranap or gsup", *FIELDS, options=options)

    def seen(field, where="", value=None):
        return [each[field] for each in packets if field in each and each.get(where) == value]

    unsent = {mm.Type.CM_REESTABLISHMENT_REQUEST, mm.Type.PAGING_RESPONSE}
    types = {int(each, 16) for each in seen("gsm_a.dtap.msg_mm_type")}
    assert types == {kind & 0xFF for kind in set(mm.Type) - unsent}
    assert seen("gsm_a.dtap.rej_cause") == ["98", "21", "2", "20", "4"]
    assert seen("gsm_a.dtap.updating_type") == ["2", "1", "2", "2"]
    first = lab.hlr.vectors[0]
    assert seen("gsm_a.dtap.rand")[0] == first.rand.hex()
    assert seen("gsm_a.dtap.autn")[0] == first.autn.hex()
    assert seen("ranap.key")[0] == f"{first.ik.hex()},{first.ck.hex()}"
    assert seen("gsm_a.dtap.auts") == seen("gsup.auts") != []
    tmsi = str(int(bob.tmsi, 16))
    assert seen("3gpp.tmsi", "gsm_a.dtap.msg_mm_type", "0x02")[1] == tmsi
    paging = [seen(field, "ranap.procedureCode", "14") for field in ("ranap.tMSI", "ranap.lAC")]
    assert paging == [[bob.tmsi] * 2, ["1"] * 2]
    assert seen("ranap.radioNetwork", "ranap.procedureCode", "2") == ["43", "44"]
    assert seen("ranap.iuSigConId") == ["000001,000004"] * 2
    assert {"4", "8", "18", "30"} <= set(seen("gsup.msg_type"))
    assert set(seen("gsup.cn_domain")) == {"2"}
