"""/metrics: the current slot and cycle, in Prometheus's text format."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from prometheus_client import Metric as Family
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from upmrd.service.metrics import samples
from upmrd.service.metrics.catalogue import METRICS
from upmrd.service.metrics.cycle_view import view_of
from upmrd.service.metrics.samples import Sample
from upmrd.service.runtime import Runtime

_log = logging.getLogger(__name__)
_process = ProcessCollector(registry=None)
_last_trouble: WeakKeyDictionary[Runtime, str] = WeakKeyDictionary()


def render_metrics(runtime: Runtime, *, public: bool) -> bytes:
    """`public` leaves out tenants and money. If the store fails, the rest is still served."""
    return generate_latest(_Scrape([*samples.health(runtime), *_from_store(runtime)], public))


def _from_store(runtime: Runtime) -> list[Sample]:
    now, trouble = runtime.now(), ""
    found: list[Sample] = []
    try:
        # This comes first because a fallback is kept in memory when the store fails.
        decision = runtime.decision(now, bridge=True, limits=True)
        found += list(samples.orders(runtime, decision))
        found += list(samples.stored(runtime, view_of(runtime, now), decision, now))
    except Exception as error:  # A damaged file can hold anything, and then the health is needed most.
        trouble = f"{type(error).__name__}: {error}"
        if trouble != _last_trouble.get(runtime):
            _log.error("/metrics leaves out what is stored: %s", trouble)
    _last_trouble[runtime] = trouble
    return [("store_up", not trouble), *found]


@dataclass(frozen=True)
class _Scrape:
    found: Iterable[Sample]
    public: bool

    def collect(self) -> Iterator[Family]:
        families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        for name, value, *labels in self.found:
            metric = METRICS[f"upmrd_{name}"]
            if value is None or (self.public and metric.private):
                continue
            if metric.name not in families:
                kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
                families[metric.name] = kind(metric.name, metric.help, labels=metric.labels)
            families[metric.name].add_metric(labels, float(value))
        yield from (families[name] for name in METRICS if name in families)
        yield from _process.collect()
