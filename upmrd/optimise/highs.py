"""A Pyomo model kept alive inside HiGHS, with its bounds, costs and right-hand sides set by the array.

Pyomo's own persistent interface updates entry by entry, and takes over the process's output while it
solves. This compiles each constraint once, and leaves the rest to NumPy.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyomo.core import Constraint, Var
from pyomo.repn.standard_repn import generate_standard_repn

from upmrd.model.arrays import Floats
from upmrd.model.errors import UpmrdError

Indices = NDArray[np.int32]
_STATUS = highspy.HighsModelStatus
# On the programme HiGHS's restarts and sub-problems take several times as long as plain branching.
_QUICK_BRANCHING = dict.fromkeys(
    ("mip_allow_restart", "mip_heuristic_run_rins", "mip_heuristic_run_rens"), False
)


class SolverError(UpmrdError):
    """HiGHS ran out of time or failed."""


def new_highs(**options: float | str | bool) -> Any:
    """Typed as Any because highspy's stubs leave out some of its methods."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        _checked(highs.setOptionValue(name, value), f"take the option {name}")
    return highs


def new_basis(columns: list[Any], rows: list[Any]) -> highspy.HighsBasis:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status, basis.alien = columns, rows, False
    return basis


def in_every_step(steps: Any, rule: Callable[[Any, int], Any], *, alike: bool) -> Any:
    """Where all later steps are `alike`, Pyomo writes only two, and a `Solver` repeats the second."""
    constraint = Constraint(range(min(len(steps), 2)) if alike else steps, rule=rule)
    constraint.step_count = len(steps)
    return constraint


class Solver:
    """Minimises one linear model again and again, each time from the last basis."""

    def __init__(self, model: Any, **options: float | str | bool) -> None:
        # Unless it factorises afresh before it stops, a warm solve can call "optimal" an answer that has
        # drifted half a machine from its own rows.
        self._highs = new_highs(no_unnecessary_rebuild_refactor=False, **options)
        self._column_of: dict[int, int] = {}
        self._row_of: dict[int, int] = {}
        self._indices: dict[int, Indices] = {}
        self._values, self._solution = np.zeros(0), self._highs.getSolution()
        self.objective = self.bound = math.nan
        self._step_rows: dict[int, Indices] = {}
        self._numberings: list[dict[Any, int]] = [self._row_of]
        for variable in model.component_objects(Var):
            first = len(self._column_of)
            self.add(variable.values())
            self._indices[id(variable)] = np.arange(first, len(self._column_of), dtype=np.int32)
        for constraint in model.component_objects(Constraint):
            self.add(constraints=constraint.values())
            if hasattr(constraint, "step_count"):
                self._repeat_last_row(constraint)

    @property
    def size(self) -> tuple[int, int]:
        """Its columns and rows."""
        return self._highs.getNumCol(), self._highs.getNumRow()

    def add(self, variables: Iterable[Any] = (), constraints: Iterable[Any] = ()) -> None:
        """Take in entries added to the Pyomo model. Integer variables are relaxed unless `solve_whole`."""
        bounds = []
        for variable in variables:
            self._column_of[id(variable)] = len(self._column_of)
            bounds.append(variable.bounds)
        if bounds:
            _checked(self._highs.addVars(len(bounds), *_limits(bounds)), "take the variables")
        limits, constants, starts = [], [], []
        columns: list[int] = []
        coefficients: list[float] = []
        for row, constraint in enumerate(constraints, self._highs.getNumRow()):
            self._row_of[id(constraint)] = row
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            linear = generate_standard_repn(body, quadratic=False)
            limits.append((lower, upper))
            constants.append(linear.constant)
            starts.append(len(columns))
            columns += [self._column_of[id(variable)] for variable in linear.linear_vars]
            coefficients += linear.linear_coefs
        if limits:
            lower, upper = (limit - np.array(constants) for limit in _limits(limits))
            matrix = np.array(starts, np.int32), np.array(columns, np.int32), _finite(coefficients)
            _checked(self._highs.addRows(len(limits), lower, upper, len(columns), *matrix), "take the rows")

    @contextmanager
    def minimising(self, variables: Iterable[Any]) -> Iterator[None]:
        """For a while, free variables that are held at zero, and minimise only their sum."""
        freed = np.concatenate(list(map(self.columns, variables)))
        zeros = np.zeros(len(freed))
        every = np.arange(self._highs.getNumCol(), dtype=np.int32)
        costs, offset = self._highs.getCols(len(every), every)[2], self._highs.getObjectiveOffset()[1]
        self._highs.changeColsCost(len(every), every, np.isin(every, freed).astype(float))
        self.set_offset(0.0)
        self._highs.changeColsBounds(len(freed), freed, zeros, zeros + np.inf)
        try:
            yield
        finally:
            self._highs.changeColsBounds(len(freed), freed, zeros, zeros)
            self._highs.changeColsCost(len(every), every, costs)
            self.set_offset(offset)

    def set_offset(self, cost: float) -> None:
        self._highs.changeObjectiveOffset(float(_finite(cost)))

    def set_costs(self, variable: Any, costs: ArrayLike) -> None:
        columns = self._where(variable, self._column_of)
        self._highs.changeColsCost(len(columns), columns, _finite(_spread(costs, columns)))

    def set_bounds(self, variable: Any, lower: ArrayLike, upper: ArrayLike) -> None:
        columns = self._where(variable, self._column_of)
        bounds = _spread(lower, columns), _spread(upper, columns)
        _checked(self._highs.changeColsBounds(len(columns), columns, *bounds), "take the bounds")

    def bound_first(self, variable: Any, lower: float, upper: float) -> None:
        """The same for its first entry alone."""
        _checked(self._highs.changeColBounds(int(self.columns(variable)[0]), lower, upper), "take the bounds")

    def set_limits(self, constraint: Any, lower: ArrayLike, upper: ArrayLike) -> None:
        """Replace the limits on a constraint's terms. It must have been written as `terms <= number`."""
        rows = self._where(constraint, self._row_of)
        limits = _spread(lower, rows), _spread(upper, rows)
        _checked(self._highs.changeRowsBounds(len(rows), rows, *limits), "take the limits")

    def set_sides(self, constraint: Any, sides: ArrayLike) -> None:
        """The same for an equation."""
        self.set_limits(constraint, sides, sides)

    def columns(self, variable: Any) -> Indices:
        return self._where(variable, self._column_of)

    def basis(self, solved_for: Iterable[tuple[Any, Indices]]) -> highspy.HighsBasis:
        """Each of these constraints is tight and sets those columns. Other variables are at their least."""
        status = highspy.HighsBasisStatus
        columns = np.full(self._highs.getNumCol(), status.kLower, dtype=object)
        rows = np.full(self._highs.getNumRow(), status.kBasic, dtype=object)
        for constraint, basic in solved_for:
            rows[self._where(constraint, self._row_of)], columns[basic] = status.kUpper, status.kBasic
        return new_basis(columns.tolist(), rows.tolist())

    @property
    def last_basis(self) -> highspy.HighsBasis:
        basis: highspy.HighsBasis = self._highs.getBasis()
        return basis

    def start_from(self, basis: highspy.HighsBasis) -> None:
        """Forget every earlier solve."""
        self._highs.clearSolver()
        _checked(self._highs.setBasis(basis), "take the basis")

    def solve(self, seconds: float) -> bool:
        """False if there is no solution."""
        status = self._run(seconds)
        if status not in (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kTimeLimit):
            status = self._run_afresh(seconds)
        if status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible):
            return False
        if status != _STATUS.kOptimal:
            raise _failure(self._highs)
        self._solution = self._highs.getSolution()
        self._values = np.array(self._solution.col_value)
        self.objective = self.bound = self._highs.getObjectiveValue()
        return True

    def solve_whole(self, variables: Iterable[Any], seconds: float, gap: float = 1e-7) -> bool:
        """Solve a copy in which these variables are integers. The duals stay those of the last `solve`."""
        copy = new_highs(time_limit=max(seconds, 1.0), mip_rel_gap=gap, **_QUICK_BRANCHING)
        copy.passModel(self._highs.getLp())
        columns = np.concatenate([self._where(variable, self._column_of) for variable in variables])
        copy.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))
        copy.run()
        if copy.getModelStatus() == _STATUS.kInfeasible:
            return False
        if not copy.getSolution().value_valid:
            raise _failure(copy)
        self._values = np.array(copy.getSolution().col_value)
        self.objective, self.bound = copy.getObjectiveValue(), copy.getInfo().mip_dual_bound
        return True

    def values(self, variable: Any) -> Floats:
        return self._values[self._where(variable, self._column_of)]

    def reduced_costs(self, variable: Any) -> Floats:
        return np.array(self._solution.col_dual)[self._where(variable, self._column_of)]

    def duals(self, constraint: Any) -> Floats:
        return np.array(self._solution.row_dual)[self._where(constraint, self._row_of)]

    def _run(self, seconds: float) -> highspy.HighsModelStatus:
        # HiGHS counts its time limit over the object's whole life.
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(seconds, 0.0))
        self._highs.run()
        status: highspy.HighsModelStatus = self._highs.getModelStatus()
        return status

    def _run_afresh(self, seconds: float) -> highspy.HighsModelStatus:
        """With HiGHS's own choices, which are slower and surer."""
        options = self._highs.getOptions()
        self._highs.resetOptions()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)
        self._highs.clearSolver()
        try:
            return self._run(seconds)
        finally:
            self._highs.passOptions(options)

    def _repeat_last_row(self, constraint: Any) -> None:
        """Each variable's columns are in the order of the steps, so the next step's are one further on."""
        last, count = self._highs.getNumRow() - 1, constraint.step_count - len(constraint)
        first = last + 1 - len(constraint)
        self._step_rows[id(constraint)] = np.arange(first, last + 1 + count, dtype=np.int32)
        _, lower, upper, size = self._highs.getRow(last)
        _, columns, coefficients = self._highs.getRowEntries(last)
        later = np.arange(count, dtype=np.int32)
        matrix = later * size, (columns + later[:, None] + 1).ravel(), np.tile(coefficients, count)
        limits = np.full(count, lower), np.full(count, upper)
        _checked(self._highs.addRows(count, *limits, count * size, *matrix), "take the rows")

    def _drop_rows(self, rows: Indices) -> None:
        self._highs.deleteRows(len(rows), rows)
        for numbering in self._numberings:
            numbers = np.array(list(numbering.values()), dtype=np.int64)
            numbering.update(zip(numbering, (numbers - np.searchsorted(rows, numbers)).tolist(), strict=True))
        self._indices.clear()

    def _where(self, component: Any, numbers: dict[int, int]) -> Indices:
        if (rows := self._step_rows.get(id(component))) is not None:
            return rows
        known = self._indices.get(id(component))
        if known is None or len(known) != len(component):
            known = np.array([numbers[id(entry)] for entry in component.values()], np.int32)
            self._indices[id(component)] = known
        return known


@dataclass(frozen=True, eq=False)
class Row:
    """The columns times their coefficients come to at most `limit`."""

    columns: Indices
    coefficients: Floats
    limit: float


class LazyRows:
    """Named rows that are given as arrays, as they are too long or too short-lived to go through Pyomo."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._highs = solver, solver._highs
        self._number_of: dict[Any, int] = {}
        solver._numberings.append(self._number_of)

    def __contains__(self, name: object) -> bool:
        return name in self._number_of

    @property
    def names(self) -> list[Any]:
        """In the order in which the rows were added."""
        return list(self._number_of)

    def add(self, rows: Mapping[Any, Row]) -> None:
        if rows:
            self._number_of |= {name: number for number, name in enumerate(rows, self._highs.getNumRow())}
            sizes = np.array([len(row.columns) for row in rows.values()])
            limits = np.full(len(rows), -np.inf), np.array([row.limit for row in rows.values()])
            columns = np.concatenate([row.columns for row in rows.values()])
            coefficients = np.concatenate([row.coefficients for row in rows.values()])
            matrix = sizes.cumsum() - sizes, columns, coefficients
            _checked(self._highs.addRows(len(rows), *limits, len(columns), *matrix), "take the rows")

    def set_limits(self, limits: Floats) -> None:
        """One for each of the `names`."""
        rows = np.fromiter(self._number_of.values(), np.int32)
        lower = np.full(len(rows), -np.inf)
        _checked(self._highs.changeRowsBounds(len(rows), rows, lower, limits), "take the limits")

    def rewrite(self, row_of: Callable[[Any], Row]) -> None:
        """Drop the slack rows and replace the binding ones, so that the next solve still starts warm."""
        if not self._number_of:
            return
        basis, numbers = self._highs.getBasis(), np.array(list(self._number_of.values()), np.int32)
        statuses, slack = np.array(basis.row_status), highspy.HighsBasisStatus.kBasic
        binding = [name for name, number in self._number_of.items() if statuses[number] != slack]
        self._solver._drop_rows(numbers)
        self._number_of.clear()
        self.add({name: row_of(name) for name in binding})
        if basis.valid:
            tight = [highspy.HighsBasisStatus.kUpper] * len(binding)
            basis.row_status = [*np.delete(statuses, numbers), *tight]
            basis.alien = True
            self._highs.setBasis(basis)


def _limits(pairs: list[tuple[float | None, float | None]]) -> tuple[Floats, Floats]:
    lower, upper = np.array(pairs, dtype=float).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _spread(values: ArrayLike, indices: Indices) -> Floats:
    spread = np.empty(len(indices))
    spread[:] = values.ravel() if isinstance(values, np.ndarray) else values
    if math.isnan(values if isinstance(values, float | int) else spread.dot(spread)):
        raise SolverError("the model holds a value that is not a number")
    return spread


def _finite(numbers: ArrayLike) -> Floats:
    # HiGHS would call a NaN cost optimal, and drop a row with a huge coefficient.
    values = np.asarray(numbers, dtype=float)
    if not np.abs(values).max(initial=0.0) < 1e15:
        raise SolverError("the model holds a figure beyond 1e15; check the units of prices and [site]")
    return values


def _checked(status: highspy.HighsStatus, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS would not {action}; check the units of the load, prices and [site]")


def _failure(highs: highspy.Highs) -> SolverError:
    if highs.getModelStatus() == _STATUS.kTimeLimit:
        return SolverError("the solve ran out of time; raise solver.timeout_seconds, or use longer slots")
    return SolverError(f"HiGHS failed: {highs.modelStatusToString(highs.getModelStatus())}")
