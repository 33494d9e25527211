"""Routes calls to and from scudif gateways. Kamailio runs this file, with its own Python.

`Gateways` is the part that an existing proxy needs, and `Proxy` makes a whole proxy of it. Neither
touches SDP or media. The addresses are in scudif.json and scudif.list, beside this file.

As in Kamailio's own language, a positive result means yes and a negative one no.
"""

import ipaddress
import json
from pathlib import Path

import KSR

SETTINGS = json.loads(Path(__file__).with_name("scudif.json").read_text(encoding="utf-8"))
GATEWAYS = SETTINGS["dispatcher_set"]
ADMITTED = [ipaddress.ip_network(network) for network in SETTINGS["allow"]]

ROUND_ROBIN = 4
ANY_TRANSPORT = 2
SILENCE_MS = 2000
"""A gateway sends 100 Trying at once. In this time it has had three copies of the INVITE."""
RINGING_MS = 200_000
"""Timer C, which must be over 3 minutes (RFC 3261 16.6)."""
YES, NO = 1, -1


def reply(status: int, reason: str) -> int:
    if not KSR.is_ACK():
        KSR.sl.send_reply(status, reason)
    return NO


def relay() -> int:
    return YES if KSR.tm.t_relay() > 0 else reply(503, "Cannot Relay")


def is_gateway(uri: str) -> bool:
    return bool(KSR.dispatcher.ds_is_from_list_uri(GATEWAYS, ANY_TRANSPORT, uri) > 0)


def ask_redis(command: str, *arguments: str) -> str | None:
    """The reply's text, or None if it failed. Each argument goes as data, whatever it holds."""
    run = KSR.ndb_redis.redis_cmd_p1 if len(arguments) == 1 else KSR.ndb_redis.redis_cmd_p2
    if run("scudif", command + " %s" * len(arguments), *arguments, "scudif") < 0:
        return None
    value: str = KSR.pv.gete("$redis(scudif=>value)")
    KSR.ndb_redis.redis_free("scudif")
    return value


def stored_owner() -> str | None:
    """The node that Redis names for this dialog. In a request to a gateway, To has its tag."""
    redis = SETTINGS["redis"]
    if not redis:
        return None
    # ndb_redis would log in by itself, but with no deadline: a stalled Redis would stop the proxy.
    if redis["login"] and (
        ask_redis("AUTH", *redis["login"]) is None or ask_redis("SELECT", redis["database"]) is None
    ):
        return None
    owner = ask_redis("HGET", f"scudif:owner:{KSR.pv.gete('$ci')}", KSR.pv.gete("$tt"))
    return owner if owner and is_gateway(owner) else None


class Gateways:
    def child_init(self, rank: int) -> int:
        return 0

    def scudif_from_gateway(self, msg: object) -> int:
        """Whether a gateway sent the request. On a connection, only Via tells its port."""
        port = KSR.pv.get("$sp") if KSR.is_UDP() else KSR.pv.get("$sel(via[1].port)") or 5060
        return YES if is_gateway(f"sip:{KSR.pv.get('$siz')}:{port}") else NO

    def scudif_to_gateway(self, msg: object) -> int:
        """Relays a new call to the next gateway that is up. The caller must have been admitted."""
        if KSR.dispatcher.ds_select_dst(GATEWAYS, ROUND_ROBIN) < 0:
            return reply(503, "No Gateway Is Up")
        KSR.tm.t_set_fr(RINGING_MS, SILENCE_MS)
        KSR.tm.t_on_failure("scudif_fail_over")
        return relay()

    def scudif_fail_over(self, msg: object) -> int:
        if KSR.tm.t_is_canceled() > 0:
            return NO
        silent = KSR.tm.t_branch_timeout() > 0 and KSR.tm.t_branch_replied() < 0
        if silent:
            KSR.dispatcher.ds_mark_dst_state("ip")  # out of the pool until it answers a probe
        elif KSR.tm.t_check_status("503") < 0:
            return NO
        if KSR.dispatcher.ds_next_dst() < 0:
            return reply(503, "No Gateway Answers") if silent else NO
        KSR.tm.t_on_failure("scudif_fail_over")
        return relay()

    def scudif_to_owner(self, msg: object) -> int:
        """Aims a request inside a call at the gateway that has the call now, if Redis names one.

        It follows `loose_route`, and leaves the relaying to its caller.
        """
        if is_gateway(KSR.pv.get("$nh(u)")) and (owner := stored_owner()):
            KSR.setdsturi(owner)
            return YES
        return NO


class Proxy(Gateways):
    def ksr_request_route(self, msg: object) -> int:
        KSR.force_rport()
        from_gateway = self.scudif_from_gateway(msg) > 0
        source = ipaddress.ip_address(KSR.pv.get("$si"))
        if not (from_gateway or any(source in network for network in ADMITTED)):
            return reply(403, "Forbidden")
        if KSR.sanity.sanity_check_defaults() < 0:
            return NO
        if KSR.maxfwd.process_maxfwd(70) < 0:
            return reply(483, "Too Many Hops")
        if KSR.is_CANCEL():
            return relay() if KSR.tm.t_check_trans() > 0 else reply(481, "No Such Transaction")
        if not KSR.is_ACK() and KSR.tm.t_check_trans() == 0:
            return NO  # a retransmission, which tm has answered
        if KSR.siputils.has_totag() > 0:
            return self._inside_call(msg, from_gateway)
        if KSR.is_OPTIONS():
            return reply(200, "OK")
        if KSR.is_REGISTER():
            return YES if KSR.registrar.save("location", 0) > 0 else NO
        if not KSR.is_INVITE():
            KSR.hdr.append_to_reply("Allow: INVITE, ACK, CANCEL, OPTIONS, REGISTER\r\n")
            return reply(405, "Method Not Allowed")
        KSR.hdr.remove("Route")
        KSR.rr.record_route()
        return self._to_phone() if from_gateway else self.scudif_to_gateway(msg)

    def _inside_call(self, msg: object, from_gateway: bool) -> int:
        if KSR.is_ACK() and KSR.tm.t_check_trans() == 0:
            return NO  # it acknowledges a refusal, and ends here
        KSR.rr.loose_route()
        if KSR.is_myself(KSR.pv.get("$nh(u)")):
            return reply(481, "No Such Call")
        if not (from_gateway or is_gateway(KSR.pv.get("$nh(u)"))):
            return reply(403, "Not A Call Of A Gateway")
        self.scudif_to_owner(msg)
        return relay()

    def _to_phone(self) -> int:
        if KSR.registrar.lookup("location") < 0:
            if SETTINGS["peer"]:
                KSR.pv.sets("$rd", SETTINGS["peer"]["host"])
                KSR.pv.seti("$rp", SETTINGS["peer"]["port"])
            elif KSR.is_myself_ruri():
                return reply(404, "Not Found")
        return relay()

    def scudif_gateway_state(self, msg: object, event: str) -> int:
        state = event.removeprefix("dispatcher:dst-")
        KSR.warn(f"gateway {KSR.pv.get('$ru')} is {state}\n")
        return YES

    def ksr_reply_route(self, msg: object) -> int:
        return YES

    def ksr_onsend_route(self, msg: object) -> int:
        """Without this, Kamailio 5.6 raises out of `t_relay`, and ACKs go missing."""
        return YES


def mod_init() -> Proxy:
    return Proxy()
