"""Print the equations of a jaxpr as C, for one thread, with every array spelt out as its entries.

A value is a NumPy array of entries, or is `Hoisted`. No name or text of the user's reaches the C.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smcjax._fused import _control_flow
from smcjax._fused._arrays import MOVES, RULES, each, from_entries, rows_over
from smcjax._fused._expansions import EXPANSIONS
from smcjax._fused._hoisting import Hoisted, defer
from smcjax._fused._indexing import LOOK_UPS, UPDATES, Reader
from smcjax._fused._program import Unfusable
from smcjax._fused._scalars import FORMS, Entry, Scalars, c_type, is_key, is_known, text
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._jaxpr import bind, body_of, contains, interpret

Value = np.ndarray | Hoisted

MAX_ENTRIES = 1024
# A constant up to this size is written into the text. A larger one is passed as a table.
_MAX_LITERAL = 256
# Up to this size, choosing among registers is faster than a look-up in memory.
_MAX_CHOICE = 8

_IDENTITIES = {
    "copy", "copy_p", "device_put", "name", "optimization_barrier", "pvary", "random_clone", "reshard",
    "sharding_constraint", "stop_gradient",
}  # fmt: skip
# Hoisting maps over the steps, which these may not allow.
_FOREIGN = {"ffi_call", "pure_callback"}
# On known entries these give known entries.
_FOLDED = {*MOVES, *LOOK_UPS, *UPDATES, "convert_element_type", "select_n", "reduce_and", "reduce_or"} | {
    name for name, form in FORMS.items() if form.fold
}


def constant(array: Any) -> Value:
    """An array that a traced function closes over."""
    if is_concrete(array) and np.size(array) <= _MAX_LITERAL and not is_key(getattr(array, "dtype", int)):
        return np.asarray(array).astype(object)
    return Hoisted.given(array)


class Printer(Scalars):
    """Prints the body of one C function.

    Args:
        pointers: The C names of the hoisted arrays that have been read, to which it adds. With None nothing
            is hoisted.
        routines: The names of the out-of-line functions by their text, to which it adds.
    """

    def __init__(self, pointers: dict[Hoisted, str] | None, routines: dict[str, str]) -> None:
        super().__init__()
        self.pointers, self.routines = pointers, routines
        self._deferred: dict[Any, list[Hoisted]] = {}

    def run(self, closed: Any, *arguments: Value) -> list[Value]:
        """The results of a jaxpr."""

        def apply(equation: Any, operands: list[Value]) -> list[Value]:
            results = self._equation(equation, operands)
            return [one if isinstance(one, Hoisted) else np.asarray(one, object) for one in results]

        return interpret(closed, arguments, constant, apply)

    def entries(self, value: Value) -> np.ndarray:
        """A value as an array of entries, which loads a hoisted one."""
        if not isinstance(value, Hoisted):
            return value
        _check_size(value.shape)
        return from_entries(map(self.reader(value, value.dtype), range(value.size)), value.shape)

    def reader(self, value: Value, dtype: Any) -> Reader:
        """Access to a value's entries at indices that may not be known."""
        kind = c_type(dtype)
        if isinstance(value, Hoisted):
            if self.pointers is None:
                raise Unfusable("a loop that is printed out of line reads a table")
            pointer = self.pointers.setdefault(value, f"h{len(self.pointers)}")
            form = "{{{0}[2 * {1}], {0}[2 * {1} + 1]}}" if is_key(dtype) else "{0}[{1}]"
            return lambda index: self.program.value(kind, form.format(pointer, index))
        flat = list(value.flat)
        if len(flat) <= _MAX_CHOICE:
            return lambda index: self.choose(dtype, index, flat)
        storage = f"static const {kind}" if is_known(*flat) else f"const {kind}"
        table = self.program.array(storage, len(flat), [text(entry, dtype) for entry in flat])
        return lambda index: flat[index] if is_known(index) else self.program.value(kind, f"{table}[{index}]")

    def can_hoist(self, values: Sequence[Value]) -> bool:
        return self.pointers is not None and all(
            isinstance(value, Hoisted) or is_known(*value.flat) for value in values
        )

    def _equation(self, equation: Any, operands: list[Value]) -> Sequence[Any]:
        name, settings = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return operands
        if (body := body_of(equation)) is not None:
            return self._call(equation, body, operands)
        if name == "platform_index":
            return [_control_flow.branch_for_cuda(settings["platforms"])]
        if name == "cond" and isinstance(operands[0], np.ndarray) and is_known(operands[0].item()):
            return self.run(settings["branches"][operands[0].item()], *operands[1:])
        if equation.effects and name not in _control_flow.RULES:
            raise Unfusable(f"`{name}` has a side effect, which a kernel cannot have")
        shapes = [variable.aval.shape for variable in equation.outvars]
        if self.can_hoist(operands) and not equation.effects and name not in _FOREIGN:
            is_small = all(math.prod(shape) <= _MAX_LITERAL for shape in shapes)
            if not (name in _FOLDED and is_small and all(isinstance(one, np.ndarray) for one in operands)):
                return self._hoist(equation, operands)
        try:
            for variable in equation.outvars:
                _check_size(variable.aval.shape)
                c_type(variable.aval.dtype)
            results = self._print(equation, operands)
            if results is NotImplemented:
                raise Unfusable(f"the kernels lack the primitive `{name}`")
            return results
        except Unfusable as error:
            if equation.effects:
                raise
            refusal = np.array(self.program.refusal(error.cause), object)
            return [np.broadcast_to(refusal, shape) for shape in shapes]

    def _print(self, equation: Any, operands: list[Value]) -> Any:
        name = equation.primitive.name
        if name in _control_flow.RULES:
            return _control_flow.RULES[name](self, equation, *operands)
        if name in LOOK_UPS:
            read = self.reader(operands[0], equation.invars[0].aval.dtype)
            return LOOK_UPS[name](self, equation, read, *map(self.entries, operands[1:]))
        if name in EXPANSIONS:
            layouts = [jax.ShapeDtypeStruct(one.aval.shape, one.aval.dtype) for one in equation.invars]
            expansion = functools.partial(EXPANSIONS[name], **equation.params)
            return self.run(jax.make_jaxpr(expansion)(*layouts), *operands)
        if name == "reduce":
            return self._reduce(equation, list(map(self.entries, operands)))
        rule = RULES.get(name) or UPDATES.get(name)
        return NotImplemented if rule is None else rule(self, equation, *map(self.entries, operands))

    def _hoist(self, equation: Any, operands: list[Value]) -> list[Hoisted]:
        types = [variable.aval.dtype for variable in equation.invars]
        known = {at: one.astype(types[at]) for at, one in enumerate(operands) if isinstance(one, np.ndarray)}
        hoisted = [one for one in operands if isinstance(one, Hoisted)]

        def compute(*arrays: Any) -> Sequence[Any]:
            others = iter(arrays)
            return bind(equation, [known[at] if at in known else next(others) for at in range(len(operands))])

        # A repeated operation gives the same array, so that what is printed of it is shared too.
        literals = tuple((at, array.shape, array.dtype, array.tobytes()) for at, array in known.items())
        call = (equation.primitive, tuple(equation.params.items()), tuple(hoisted), literals)
        if call not in self._deferred:
            self._deferred[call] = defer(compute, hoisted, [variable.aval for variable in equation.outvars])
        return self._deferred[call]

    def _reduce(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        """A reduction by any function, of several arrays at once."""
        count, settings = len(equation.outvars), equation.params
        columns = zip(*(rows_over(x, settings["dimensions"]) for x in operands[:count]), strict=True)
        totals = []
        for rows in columns:
            total: Sequence[Value] = operands[count:]
            for entries in zip(*rows, strict=True):
                total = self.run(settings["jaxpr"], *total, *(np.array(entry, object) for entry in entries))
            totals.append([self.entries(value).item() for value in total])
        shape = equation.outvars[0].aval.shape
        return [from_entries((total[at] for total in totals), shape) for at in range(count)]

    def _call(self, equation: Any, body: Any, operands: list[Value]) -> Sequence[Any]:
        """In line, but for a `jit` of scalars with a loop in it, such as a sampler. That is printed once."""
        layouts = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        is_routine = (
            equation.primitive.name == "jit"
            and len(equation.outvars) == 1
            and all(layout.shape == () for layout in layouts)
            and not self.can_hoist(operands)
            and contains(body, ["while"], outside=["jit"])
        )
        if is_routine:
            try:
                return [self._call_routine(body, layouts, operands)]
            except Unfusable:
                pass  # in line it can hoist, and a refusal counts only if its result is needed
        return self.run(body, *operands)

    def _call_routine(self, body: Any, layouts: list[Any], operands: list[Value]) -> np.ndarray:
        *types, result = (layout.dtype for layout in layouts)
        inner = Printer(None, self.routines)
        names = [f"argument{at}" for at in range(len(types))]
        (found,) = inner.run(body, *(np.array(name, object) for name in names))
        inner.program.add("return", f"return {text(inner.entries(found).item(), result)};")
        parameters = ", ".join(f"{c_type(dtype)} {name}" for dtype, name in zip(types, names, strict=True))
        definition = "\n".join([f"({parameters}) {{", *inner.program.finish(["return"])[0], "}"])
        routine = self.routines.setdefault(f"{c_type(result)} @{definition}", f"routine{len(self.routines)}")

        def call(*entries: Entry) -> Entry:
            return self.program.value(c_type(result), f"{routine}({', '.join(map(text, entries, types))})")

        return each(call, *map(self.entries, operands))


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise Unfusable(
            f"it computes with an array of shape {shape}, and a thread holds {MAX_ENTRIES} entries"
        )
