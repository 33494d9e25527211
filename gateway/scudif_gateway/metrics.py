"""A node's figures, for Prometheus. docs/deployment.md lists them."""

from collections import Counter as Tally
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, metrics
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from scudif_gateway.events import Mode
from scudif_gateway.server import Server
from scudif_media import control
from scudif_media.state import Plain

_CHANGE_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics(Collector):
    """No label is a peer's text, so the number of series is bounded."""

    def __init__(self, server: Server) -> None:
        metrics.disable_created_metrics()  # type: ignore[no-untyped-call]
        self._server = server
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._started = self._counter("calls_started", "Calls that arrived.", "leg")
        self._answered = self._counter("calls_answered", "Calls that were answered.", "mode")
        self._ended = self._counter("calls_ended", "Calls that ended.", "by", "cause")
        self._seconds = self._counter("call_seconds", "Time that ended calls spent.", "mode")
        self._changes = self._counter("changes", "Service changes.", "mode", "by", "result")
        self._change_seconds = Histogram(
            "scudif_change_seconds",
            "From a request until both legs had changed.",
            ["mode"],
            registry=self.registry,
            buckets=_CHANGE_BUCKETS,
        )
        self._media: Tally[tuple[str, str]] = Tally()
        self._counted: dict[str, dict[tuple[int, str], int]] = {}
        """The most that each live call has reported of each counter, by side."""
        server.observers.append(self._on_event)
        server.report_observers.append(self._on_report)

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"scudif_{name}", text, labels, registry=self.registry)

    def _on_event(self, event: Plain) -> None:
        match event["event"]:
            case "started":
                self._started.labels(event["by"]).inc()
            case "answered":
                self._answered.labels(event["mode"]).inc()
            case "change" if event["done"]:
                self._changes.labels(event["mode"], event["by"], "done").inc()
                self._change_seconds.labels(event["mode"]).observe(event["seconds"])
            case "change":
                self._changes.labels(event["mode"], event["by"], "refused").inc()
            case "ended":
                self._ended.labels(event["by"], event["cause"] & 0x7F).inc()
                for mode, seconds in event["seconds"].items():
                    self._seconds.labels(mode).inc(max(seconds, 0))

    def _on_report(self, report: control.Report) -> None:
        calls = self._server.node.calls
        if not (isinstance(report, control.Statistics) and report.context in calls):
            return
        if len(self._counted) > 2 * len(calls):
            self._counted = {id: counted for id, counted in self._counted.items() if id in calls}
        counted = self._counted.setdefault(report.context, {})
        for side, leg in enumerate(calls[report.context].stacks):
            for name, total in report.sides[side].counters.items():
                more = max(total - counted.get((side, name), 0), 0)  # a late packet lowers `lost`
                counted[side, name] = counted.get((side, name), 0) + more
                self._media[leg, name] += more

    def collect(self) -> Iterator[Metric]:
        server, node = self._server, self._server.node
        modes = Tally(call.mode for call in node.calls.values())
        calls = GaugeMetricFamily("scudif_calls", "Live calls.", labels=["mode"])
        for mode in Mode:
            calls.add_metric([mode], modes[mode])
        ready = GaugeMetricFamily("scudif_leg_ready", "A call could go out on it.", labels=["leg"])
        labels = ["leg", "what"]
        signalling = CounterMetricFamily("scudif_signalling", "Troubles.", labels=labels)
        for leg, stack in node.stacks.items():
            ready.add_metric([leg], stack.ready)
            for name, count in stack.counters.items():
                signalling.add_metric([leg, name], count)
        media = CounterMetricFamily("scudif_media", "Packets, frames and pictures.", labels=labels)
        for key, count in self._media.items():
            media.add_metric(key, count)
        yield from (calls, ready, signalling, media)
        yield GaugeMetricFamily("scudif_draining", "New calls are refused.", node.draining)
        yield GaugeMetricFamily("scudif_standby", "Awaits its service address.", server.standby)
        yield GaugeMetricFamily("scudif_redis_up", "The last write worked.", server.redis_up())
        yield CounterMetricFamily("scudif_faults", "Faults in our code.", node.counters["faults"])
        if records := server.call_records:
            yield GaugeMetricFamily("scudif_call_records_waiting", "Unwritten.", records.waiting)
            yield CounterMetricFamily("scudif_call_records_lost", "Only logged.", records.lost)
