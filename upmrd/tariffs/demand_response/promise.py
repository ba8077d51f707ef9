"""What a site could sign for, by how it did in a backtest's events."""

from collections.abc import Sequence

from upmrd.records.demand_response import ContractResult, SettledEvent


def contract_results(events: Sequence[SettledEvent]) -> list[ContractResult]:
    results = []
    for contract in dict.fromkeys(one.contract for one in events):
        own = [one for one in events if one.contract == contract]
        cuts_kw = sorted(one.cut_kw for one in own if one.baseline_kw is not None)
        peaks_kw = sorted((one.peak_kw for one in own if one.peak_kw is not None), reverse=True)
        result = ContractResult(
            contract=contract,
            events=len(own),
            payment=sum(one.payment for one in own),
            unmanaged_payment=sum(one.unmanaged_payment for one in own),
            baseline_cost=sum(one.baseline_cost for one in own),
            promise_kw=_nine_in_ten(cuts_kw),
            promise_firm_kw=_nine_in_ten(peaks_kw),
        )
        results.append(result)
    return results


def _nine_in_ten(worst_first: Sequence[float]) -> float | None:
    return worst_first[len(worst_first) // 10] if worst_first else None
