"""A calibration on a terminal, and as lines of the configuration."""

from datetime import datetime

from upmrd.records.calibration import Calibration, FittedSite
from upmrd.report.parts import amount, columns_text, day, last_day, percent


def calibration_text(found: Calibration, ending: str = "") -> str:
    """It ends with the lines for the configuration, unless there is another `ending`."""
    site, (low, high), miss_kw = found.site, map(amount, found.other_load_range_kw), found.mean_error_kw
    first, last = day(datetime.fromisoformat(found.start)), last_day(found.end)
    machines = {
        "Each busy machine adds": f"{found.busy_kw:.4g} kW, give or take {2 * found.busy_error_kw:.2g}",
        "Each idle machine draws": f"{site.idle_kw:.4g} kW{'' if found.idle_is_fitted else ' (not fitted)'}",
    }
    lines = f"Put these in [site]:\n\n{site_lines(site)}"
    if found.pools:
        machines, lines = {}, f"Put this in [site]:\n\nother_load_kw = {site.other_load_kw:.5g}"
        for name, pool in found.pools.items():
            error_kw = pool.busy_error_kw
            doubt = " (not told apart)" if error_kw is None else f", give or take {2 * error_kw:.2g}"
            machines[f"Each busy machine of {name} adds"] = f"{pool.busy_kw:.4g} kW{doubt}"
            lines += f"\n\nAnd for pool {name}:\n\nidle_kw = {pool.idle_kw:.5g}\npeak_kw = {pool.peak_kw:.5g}"
    rows = [
        *machines.items(),
        ("Other load", f"{amount(site.other_load_kw)} kW, from {low} to {high} over a day"),
        ("Variance explained", percent(found.r_squared)),
        ("Mean error", f"{amount(miss_kw)} kW, {percent(miss_kw / found.meter_mean_kw)}"),
        ("Peak", f"{amount(found.fitted_peak_kw)} kW, where the meter read {amount(found.meter_peak_kw)}"),
    ]
    table = columns_text(["Fitted to the meter", f"{found.days:,.0f} days, {first} to {last}"], rows, 2)
    return "\n\n".join([table, *found.notes, ending or lines])


def site_lines(site: FittedSite) -> str:
    return "\n".join(f"{key} = {value if isinstance(value, int) else f'{value:.5g}'}" for key, value in site)
