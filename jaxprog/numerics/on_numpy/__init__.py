"""Run a traced program on NumPy, for jobs that would take far longer to compile than to run.

XLA needs about a millisecond to compile an operation, and NumPy a few microseconds to run a small one. So each
operation is given to NumPy, except those that have no rule here and the loops that would make too many passes. Those
are compiled one by one. The choice depends only on the program's shapes, so the same call always gives the same answer.

The results equal those of the compiled program up to rounding. NumPy keeps subnormal numbers, which XLA sets to 0.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr

from jaxprog.numerics.interpreter import bind, evaluate, inner_programs, opened, type_of
from jaxprog.numerics.on_numpy import loops
from jaxprog.numerics.on_numpy.rules import IDENTITIES, function_for

Compiler = Callable[[Callable, list[jax.ShapeDtypeStruct]], Callable]

# Rough times in seconds, from profiles on one machine. Only their ratios matter.
_COMPILE_PROGRAM, _COMPILE_OPERATION = 0.04, 1e-3
_CALL_PROGRAM, _RUN_OPERATION, _RUN_ELEMENT = 2e-4, 3e-6, 1.5e-9
# A program is compiled if that would pay within this many calls. A loop of unknown length is taken to make 16 passes.
_CALLS, _UNKNOWN_PASSES = 8, 16
# Operations that only run another program, and the parameter that holds it.
_CALLERS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_LARGEST_CONSTANT = 4096


def on_numpy(traced: ClosedJaxpr, compiler: Compiler) -> Callable[..., list] | None:
    """A function from the program's arguments to its results, or None if it is better compiled as a whole.

    `compiler(function, types)` compiles the parts that NumPy does not run.
    """
    if traced.effects:
        return None
    needed = dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars), instantiate=True)[0]
    program = _Program(needed, traced.consts, passes=_CALLS)
    if program.seconds > _compile_seconds(program.size):
        return None
    for part in program.compiled_parts:
        part.function = compiler(partial(bind, part.equation), _types(part.equation.invars))

    def run(*arguments: np.ndarray) -> list:
        with np.errstate(all="ignore"):
            return program(*map(_to_numpy, arguments))

    return run


class _CompiledPart:
    """One operation, usually a loop, that XLA runs."""

    function: Callable

    def __init__(self, equation: JaxprEqn) -> None:
        self.equation = equation

    def __call__(self, *operands: np.ndarray) -> list:
        return list(map(_to_numpy, self.function(*operands)))


class _Program:
    """A list of NumPy calls that read and write numbered values.

    Attributes:
        size: the number of operations, with those inside loops counted once.
        seconds: the estimated time to compile its compiled parts, and to run it `passes` times.
    """

    def __init__(self, jaxpr: Jaxpr, constants: Sequence, passes: int) -> None:
        self.size, self.seconds, self.compiled_parts = 0, 0.0, list[_CompiledPart]()
        self._passes, self._steps = passes, list[tuple]()
        # The arguments come first. A value that is not a constant is None until the program runs.
        self._values: list = [None] * len(jaxpr.invars)
        self._results = self._add_program(jaxpr, constants, range(len(jaxpr.invars)))
        self._steps = self._with_last_uses()

    def __call__(self, *arguments: np.ndarray | jax.Array) -> list:
        values = self._values.copy()
        values[: len(arguments)] = arguments
        for function, inputs, output, finished in self._steps:
            # Spelling out the two usual cases takes a third off the time of small operations.
            if len(inputs) == 1:
                values[output] = function(values[inputs[0]])
            elif len(inputs) == 2:
                values[output] = function(values[inputs[0]], values[inputs[1]])
            else:
                values[output] = function(*[values[place] for place in inputs])
            for place in finished:
                values[place] = None
        return [values[place] for place in self._results]

    def _with_last_uses(self) -> list[tuple]:
        """The steps, each with the values that no later step reads."""
        needed, steps = set(self._results), []
        for function, inputs, output in reversed(self._steps):
            steps.append((function, inputs, output, tuple(set(inputs) - needed)))
            needed.update(inputs)
        return steps[::-1]

    def _add_value(self, value: object = None) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _add_program(self, jaxpr: Jaxpr, constants: Sequence, inputs: Sequence[int]) -> list[int]:
        def add_literal(literal: Literal) -> int:
            return self._add_value(np.asarray(literal.val, type_of(literal).dtype))

        known = [self._add_value(_to_numpy(each)) for each in constants]
        return evaluate(jaxpr, [*known, *inputs], self._add_equation, add_literal)

    def _add_equation(self, equation: JaxprEqn, inputs: list[int]) -> Sequence[int]:
        name, operands = equation.primitive.name, [self._values[place] for place in inputs]
        if name in IDENTITIES:
            return inputs
        if name in _CALLERS:
            return self._add_program(*_with_constants(equation.params[_CALLERS[name]]), inputs)
        if name == "call_hi_primitive":  # JAX defines these by simpler operations.
            lowered = jax.jit(partial(bind, equation)).trace(*_types(equation.invars)).lojax
            return self._add_program(*_with_constants(lowered.jaxpr), inputs)
        if name == "cond" and operands[0] is not None:
            return self._add_program(*_with_constants(equation.params["branches"][int(operands[0])]), inputs[1:])

        if name in loops.RULES:
            function = self._loop(equation)
        elif (rule := function_for(equation)) is None:
            function = self._compiled(equation)
        else:
            function, elements = rule, _elements(equation)
            if elements <= _LARGEST_CONSTANT and not any(each is None for each in operands):
                with np.errstate(all="ignore"):
                    found = function(*operands)
                return list(map(self._add_value, found if equation.primitive.multiple_results else [found]))
            self.size += 1
            self.seconds += self._passes * (_RUN_OPERATION + _RUN_ELEMENT * elements)

        outputs = [self._add_value() for _ in equation.outvars]
        is_list = equation.primitive.multiple_results or isinstance(function, _CompiledPart)
        self._steps.append((function, inputs, slice(outputs[0], outputs[-1] + 1) if is_list else outputs[0]))
        return outputs

    def _loop(self, equation: JaxprEqn) -> Callable:
        """A loop or a branch: on NumPy, or compiled if that takes less time."""
        name = equation.primitive.name
        passes = self._passes * equation.params.get("length", _UNKNOWN_PASSES if name == "while" else 1)
        parts = [_Program(*_with_constants(each), passes) for each in loops.programs_of(equation)]
        size, seconds = sum(part.size for part in parts), sum(part.seconds for part in parts)
        # A loop of unknown length around a compiled one is usually an optimiser, which makes hundreds of passes.
        is_long = name == "while" and any(part.compiled_parts for part in parts)
        if is_long or seconds > _compile_seconds(size) or any(map(_is_key, (*equation.invars, *equation.outvars))):
            return self._compiled(equation, size)
        self.size, self.seconds = self.size + size, self.seconds + seconds
        self.compiled_parts += [each for part in parts for each in part.compiled_parts]
        return loops.RULES[name](equation, *parts)

    def _compiled(self, equation: JaxprEqn, size: int | None = None) -> _CompiledPart:
        size = size or _size(equation)
        self.size += size
        self.seconds += _compile_seconds(size) + self._passes * _CALL_PROGRAM
        self.compiled_parts.append(_CompiledPart(equation))
        return self.compiled_parts[-1]


def _compile_seconds(operations: int) -> float:
    return _COMPILE_PROGRAM + _COMPILE_OPERATION * operations


def _size(equation: JaxprEqn) -> int:
    return 1 + sum(_size(each) for program in inner_programs(equation) for each in opened(program).eqns)


def _elements(equation: JaxprEqn) -> int:
    """The work of an operation, in elements: its results, or its operands if it reads them whole."""
    reads_part = equation.primitive.name in ("gather", "slice", "dynamic_slice", "squeeze", "reshape")
    variables = equation.outvars if reads_part else (*equation.invars, *equation.outvars)
    return max(math.prod(type_of(each).shape) for each in variables)


def _with_constants(program: ClosedJaxpr | Jaxpr) -> tuple[Jaxpr, Sequence]:
    return opened(program), getattr(program, "consts", ())


def _types(variables: Sequence[Var | Literal]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in map(type_of, variables)]


def _is_key(variable: Var | Literal) -> bool:
    return jax.dtypes.issubdtype(type_of(variable).dtype, jax.dtypes.extended)


def _to_numpy(array: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """Random keys stay as they are, since only compiled parts use them."""
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return array if is_key else np.asarray(array)
