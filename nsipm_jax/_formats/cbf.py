"""Reading the Conic Benchmark Format, versions 1 to 4."""

import math
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .._cones.base import Cone
from .._cones.dual import Dual
from .._cones.exponential import Exponential
from .._cones.generalized_power import GeneralizedPower
from .._cones.linear import Nonnegative, Zero
from .._cones.power import Power
from .._cones.psd import PSD
from .._cones.second_order import RotatedSecondOrder, SecondOrder
from .._model.problem import Problem
from .text import Lines, Table, shown

# CBF lists matrix constraints apart. This comment says where among the cones they go.
PLACES_COMMENT = "# nsipm: places of PSDCON among the cones:"
_SIZED: dict[str, Callable[[int], Cone]] = {
    "L=": Zero,
    "L+": Nonnegative,
    "L-": Nonnegative,
    "Q": SecondOrder,
    "QR": RotatedSecondOrder,
}
# What the indices of each table run over. A matrix index is a pair, and comes last.
_TABLES = {
    "OBJACOORD": ("variable",),
    "OBJFCOORD": ("matrix variable",),
    "ACOORD": ("constraint", "variable"),
    "FCOORD": ("constraint", "matrix variable"),
    "BCOORD": ("constraint",),
    "HCOORD": ("matrix constraint", "variable"),
    "DCOORD": ("matrix constraint",),
}


class _Domain(NamedTuple):
    name: str
    size: int
    cone: Cone | None  # None is free


def read_cbf(lines: Lines) -> Problem:
    places = re.match(re.escape(PLACES_COMMENT) + r"((?: [0-9]{1,9})+)\s*\n", lines.text)
    lines.split(comment="#")
    return _Reader(lines).problem([int(place) for place in places[1].split()] if places else [])


class _Reader:
    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.found: dict[str, Any] = {}
        while lines:
            keyword = lines.line("a keyword")
            if not self.found and keyword != "VER":
                raise lines.error(f"a CBF file starts with VER, not {shown(keyword)}")
            if keyword == "CHANGE":
                warnings.warn("only the first problem is read, up to CHANGE", stacklevel=4)
                break
            if keyword in self.found:
                raise lines.error(f"{keyword} appears twice")
            self.found[keyword] = self._section(keyword)
        if "OBJSENSE" not in self.found:
            raise lines.error("the file ends without OBJSENSE; is it empty or truncated?")

    def _section(self, keyword: str) -> Any:
        lines = self.lines
        if keyword in _TABLES:
            names = _TABLES[keyword]
            names += ("matrix index",) * 2 * any("matrix" in name for name in names)
            return lines.table(keyword, lines.count(f"the count of {keyword}"), names)
        match keyword:
            case "VER":
                if (version := lines.count("the version", 1)) > 4:
                    raise lines.error(f"CBF version {version} is not read; 1 to 4 are")
                return version
            case "OBJSENSE":
                if (sense := lines.line("MIN or MAX")) not in ("MIN", "MAX"):
                    raise lines.error(f"expected MIN or MAX, found {shown(sense)}")
                return sense
            case "VAR" | "CON":
                return self._domains(keyword)
            case "POWCONES" | "POW*CONES":
                return self._exponents(keyword)
            case "PSDVAR" | "PSDCON":
                return self._orders(keyword)
            case "INT":
                return self._integers()
            case "OBJBCOORD":
                return lines.real(lines.fields("the objective's constant", 1)[0])
        if re.match(r"[-+.0-9@]|(F|L[-+=]|QR?|EXP\*?)\s", keyword):
            raise lines.error(
                f"expected a keyword, found {shown(keyword)}; "
                f"is the count of {list(self.found)[-1]} too small?"
            )
        raise lines.error(f"unknown keyword {shown(keyword)}")

    def _header(self, keyword: str) -> list[int]:
        fields = self.lines.fields(f"the two counts of {keyword}", 2)
        return [self.lines.integer(field, f"a count of {keyword}") for field in fields]

    def _domains(self, keyword: str) -> list[_Domain]:
        lines, header = self.lines, self.lines.position
        total, count = self._header(keyword)
        lines.within_limit(total, "variables" if keyword == "VAR" else "constraints")
        known: dict[tuple[str, ...], _Domain] = {}
        domains = []
        for k in range(count):
            fields = tuple(lines.fields(f"cone {k + 1} of the {count} in {keyword}", 2))
            if fields not in known:
                size = lines.integer(fields[1], "a cone's size")
                known[fields] = _Domain(fields[0], size, self._cone(fields[0], size))
            domains.append(known[fields])
        if (size := sum(domain.size for domain in domains)) != total:
            raise lines.error(f"{keyword} declares {total}, but its cones take {size}", header)
        return domains

    def _cone(self, name: str, size: int) -> Cone | None:
        power = re.fullmatch(r"@([0-9]{1,18}):(POW\*?)", name)
        cone: Cone
        try:
            if name == "F":
                return None
            if name in _SIZED:
                return _SIZED[name](size)
            if name == "SVECPSD":
                if (cone := PSD(max(math.isqrt(2 * size), 1))).dim != size:
                    raise ValueError(f"SVECPSD has size {size}, which is no triangle's")
            elif name in ("EXP", "EXP*"):
                if size != 3:
                    raise ValueError(f"{name} has size 3, not {size}")
                cone = Exponential()
            elif power:
                table = self.found.get(power[2] + "CONES", [])
                if int(power[1]) >= len(table):
                    raise ValueError(f"{name} is not among the {len(table)} {power[2]}CONES")
                alphas = table[int(power[1])]
                if size < len(alphas):
                    raise ValueError(f"{name} has size {size}, but {len(alphas)} exponents")
                if (size, len(alphas)) == (3, 2):
                    cone = Power(alphas[0])
                else:
                    cone = GeneralizedPower(alphas, size - len(alphas))
            else:
                raise ValueError(f"unknown cone {shown(name)}, or one that is not read")
        except ValueError as error:
            raise self.lines.error(str(error)) from None
        return Dual(cone) if name.endswith("*") else cone

    def _exponents(self, keyword: str) -> list[Float[np.ndarray, " _"]]:
        lines, header = self.lines, self.lines.position
        count, total = self._header(keyword)
        table = []
        for _ in range(count):
            weights = []
            for _ in range(lines.count("the number of a cone's exponents", 1)):
                weights.append(lines.real(lines.fields("an exponent", 1)[0]))
                if weights[-1] <= 0:
                    raise lines.error(f"an exponent must be positive, not {weights[-1]}")
            # Weights that sum to one already are kept to the last bit.
            exact = abs(sum(weights) - 1) < 1e-14
            table.append(np.array(weights) / (1 if exact else sum(weights)))
        if (size := sum(map(len, table))) != total:
            raise lines.error(f"{keyword} declares {total} exponents, but has {size}", header)
        return table

    def _orders(self, keyword: str) -> list[_Domain]:
        domains, total = [], 0
        for _ in range(self.lines.count(f"the count of {keyword}")):
            cone = PSD(self.lines.count("the order of a matrix", 1))
            total = self.lines.within_limit(total + cone.dim, "matrix entries")
            domains.append(_Domain("PSD", cone.dim, cone))
        return domains

    def _integers(self) -> int:
        count, n = self.lines.count("the count of INT"), self._size("VAR")
        for _ in range(count):
            if (index := self.lines.count("the index of an integer variable")) >= n:
                raise self.lines.error(f"variable {index} is out of range (0 to {n - 1})")
        return count

    def _size(self, keyword: str) -> int:
        return sum(domain.size for domain in self.found.get(keyword, []))

    def _entries(self, keyword: str, table: Table) -> tuple[np.ndarray, ...]:
        """A table as entries of one matrix [constraints, b; objective, 0]."""
        m, n = self._size("CON"), self._size("VAR")
        row, col = m + self._size("PSDCON"), n + self._size("PSDVAR")
        width, value = col + 1, table.value
        for column, name in enumerate(_TABLES[keyword]):
            is_variable = "variable" in name
            if "matrix" in name:
                domains = self.found.get("PSDVAR" if is_variable else "PSDCON", [])
                block = table.in_range(column, name, len(domains))
                orders = np.array([domain.cone.order for domain in domains], int)
                sizes = orders * (orders + 1) // 2
                place, value = table.packed(len(_TABLES[keyword]), orders[block])
                index = (n if is_variable else m) + (np.cumsum(sizes) - sizes)[block] + place
            else:
                index = table.in_range(column, name, n if is_variable else m)
            row, col = (row, index) if is_variable else (index, col)
        table.refuse_repeats(np.asarray(row * width + col))
        return tuple(np.broadcast_arrays(row, col, value))

    def problem(self, places: list[int]) -> Problem:
        found = self.found
        n = self._size("VAR") + self._size("PSDVAR")
        m = self._size("CON") + self._size("PSDCON")
        if n == 0:
            raise self.lines.error("the file declares no variables; is it truncated?")
        entries = [self._entries(key, found[key]) for key in _TABLES if key in found]
        # The variables' own cones are further rows, with the identity as their matrix.
        entries.append((m + 1 + np.arange(n), np.arange(n), np.ones(n)))
        rows, cols, values = map(np.concatenate, zip(*entries, strict=True))
        whole = sp.csr_array((values, (rows, cols)), shape=(m + 1 + n, n + 1))

        domains = [*found.get("CON", []), *found.get("PSDCON", []), _Domain("F", 1, None)]
        domains += [*found.get("VAR", []), *found.get("PSDVAR", [])]
        names, sizes = np.array([d.name for d in domains]), np.array([d.size for d in domains])
        order, ends = np.arange(m + 1 + n), np.cumsum(sizes)[np.char.startswith(names, "EXP")]
        order[ends - 3], order[ends - 1] = ends - 1, ends - 3
        starts = np.cumsum(sizes) - sizes
        for k in np.flatnonzero(names == "SVECPSD"):
            # CBF has the lower triangle by columns, and we have the upper.
            i, j = np.triu_indices(math.isqrt(2 * sizes[k]))
            order[starts[k] + j * (j + 1) // 2 + i] = starts[k] + np.arange(sizes[k])
        kept = np.flatnonzero(names != "F")
        matrices = len(found.get("CON", [])) + np.arange(len(found.get("PSDCON", [])))
        if len(places) == len(matrices) and np.all(np.diff([-1, *places, len(kept)]) > 0):
            kept = np.insert(
                np.setdiff1d(kept, matrices),
                np.array(places, int) - np.arange(len(places)),
                matrices,
            )
        shifts = np.cumsum(sizes)[kept] - np.cumsum(sizes[kept])
        keep = np.arange(sizes[kept].sum()) + np.repeat(shifts, sizes[kept])
        sign = np.repeat(np.where(names == "L-", -1.0, 1.0), sizes)[keep]
        constraints = whole[order[keep]]
        constraints.data *= np.repeat(sign, np.diff(constraints.indptr))

        if found.get("INT"):
            warnings.warn(
                f"{found['INT']} integer variables are relaxed to continuous ones",
                stacklevel=4,
            )
        sense = -1 if found["OBJSENSE"] == "MAX" else 1
        return Problem(
            c=sense * whole[[m], :n].toarray()[0],
            A=-constraints[:, :n],
            b=constraints[:, [n]].toarray()[:, 0],
            cones=[cone for k in kept if (cone := domains[k].cone) is not None],
            offset=sense * found.get("OBJBCOORD", 0.0),
            negated=sense < 0,
        )
