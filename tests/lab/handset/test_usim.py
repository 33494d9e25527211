"""The simulated USIM, judged by osmo-auc-gen."""

import subprocess
from random import Random

import pytest

from scudif_gateway.mm import messages as mm
from scudif_lab.handset.milenage import Milenage
from scudif_lab.handset.usim import Usim

pytestmark = pytest.mark.peer("osmo-auc-gen")


def generate(usim, rand, *options):
    command = ["osmo-auc-gen", "-3", "-a", "MILENAGE", "-k", usim.k.hex(), "-o", usim.opc.hex()]
    text = subprocess.check_output([*command, "-r", rand.hex(), *options], text=True, timeout=30)
    return dict(line.split(":\t") for line in text.splitlines() if ":\t" in line)


@pytest.mark.parametrize("seed", range(5))
def test_it_accepts_a_fresh_challenge_and_asks_to_resynchronise_after_a_replay(seed):
    rng = Random(seed)
    usim, rand = Usim("001010000000001", rng.randbytes(16), rng.randbytes(16)), rng.randbytes(16)
    sqn = rng.getrandbits(40)
    vector = generate(usim, rand, "-s", str(sqn), "-f", rng.randbytes(2).hex())
    autn = bytes.fromhex(vector["AUTN"])

    assert mm.read_authentication_response(usim.authenticate(rand, autn)).hex() == vector["RES"]
    assert (usim.sqn, usim.integrity_key.hex()) == (sqn, vector["IK"])
    assert Milenage(usim.k, usim.opc, rand).ck.hex() == vector["CK"]

    auts = mm.read_auts(usim.authenticate(rand, autn))
    assert generate(usim, rand, "-A", auts.hex())["SQN.MS"] == str(sqn)
    assert Usim(usim.imsi, opc=usim.opc).authenticate(rand, autn).hex() == "051c14"
