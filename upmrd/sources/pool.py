"""One pool's sources: its work, and the load that it makes."""

from datetime import datetime

from upmrd.config.settings import Pool, Settings
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.plugin_host.sources import Sources
from upmrd.sources.load import LoadFeed
from upmrd.state.settings import BookedPool
from upmrd.store.store import Store
from upmrd.work.choice import choose_work
from upmrd.work.jobs.feed import JobSupply


class PoolFeed:
    """Its arguments are those of `Feeds`. `meters` are its `[measured]` tables."""

    def __init__(
        self,
        settings: Settings,
        pool: Pool,
        sources: Sources,
        store: Store | None,
        scheduler: JobSupply | None,
        *,
        backtest: bool,
        absent_ok: bool,
    ) -> None:
        self.pool, self.sources = pool, sources.of_pool(pool.name)
        is_simulated, is_live = backtest or settings.daemon.shadow, bool(store) and not backtest
        self.is_simulated = is_simulated
        self.work = work = choose_work(
            settings,
            pool,
            self.sources,
            store,
            scheduler,
            is_simulated=is_simulated,
            is_live=is_live,
            absent_ok=absent_ok,
        )
        # A simulated scheduler makes its history as it goes, so that cannot be read ahead.
        self.load = LoadFeed(
            pool, self.sources, work.feed, measured_only=is_live, reads_ahead=backtest and not scheduler
        )
        self.meters = [name for name, table in pool.measured if table]
        booked = "load", *(() if is_simulated else self.meters), *work.feed.readings
        self.booked = BookedPool(
            fleet=pool.fleet,
            pricing=pool.pricing,
            tenants=pool.tenants,
            sources={name: work.feed.fingerprint(name) for name in booked},
            load_is_served=pool.derives_arrivals and not is_simulated,
        )

    def read(self, name: str, slots: Slots, now: datetime, columns: tuple[str, ...] = ()) -> Floats:
        """The "load" or another reading, by slot and series. `columns` replaces the tenants' series."""
        # Given the work that ran, the books work out what arrived from the backlog.
        name = "arrivals" if name == "load" and not self.booked.load_is_served else name
        return self.work.feed.read(name, slots, now, columns, measured_only=self.load.measured_only)
