"""Type and lower the few operations that kernels are made of, in far less code than numba would.

Numba can compile much of Python, and pays for that in each statement: it tries dozens of templates
for a sum, compiles a function for each `max` and `np.empty`, and copies a whole named tuple to read
one field. Here loops over ranges, arithmetic and the elements of arrays become a few instructions
each, with numba's own types and results. All else is left to numba.

No references are counted. A kernel borrows its arguments, and frees what it has allocated when it
returns. One that allocates in a loop cannot do so, and is refused.
"""

import functools
import operator
from collections import Counter
from typing import Any

import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs
from numba.core.lowering import Lower
from numba.core.runtime.context import NRTContext
from numba.core.typing import signature

_NUMBERS = (types.Integer, types.Float)
_SCALARS = (*_NUMBERS, types.Boolean)
_EXTREMES = {min: operator.lt, max: operator.gt}
_INDEX = llvm.IntType(types.intp.bitwidth)

#: Positions among an array's fields: meminfo, parent, size, item size, data, shape and strides.
_MEMINFO, _DATA, _SHAPE = 0, 4, 5


class AllocatesInLoop(Exception):
    """Says that a kernel needs its references counted, as numba's own compiler does."""


class Typing:
    """Stands for numba's typing context, and remembers its answers about numbers and arrays."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self.resolve_getattr = functools.cache(context.resolve_getattr)
        self._remembered = functools.cache(lambda f, a: context.resolve_function_type(f, a, {}))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        """Return the signature of a call, or of an operator."""
        if keywords or not arguments or not all(isinstance(a, types.Type) for a in arguments):
            return self._context.resolve_function_type(function, arguments, keywords)
        called, plain = _called(function), tuple(map(types.unliteral, arguments))
        if called is operator.getitem and _is_field(*arguments):
            return signature(arguments[0][arguments[1].literal_value], *arguments)
        if called in _EXTREMES and all(isinstance(each, _NUMBERS) for each in plain):
            return signature(self._context.unify_types(*plain), *plain)
        if called in (np.empty, np.zeros):
            dtype = plain[1].instance_type if len(plain) > 1 else types.float64
            return signature(types.Array(dtype, len(_parts(plain[0])), "C"), *plain)
        if called == "view":
            return signature(plain[0].instance_type, *plain)
        if isinstance(function, types.Dispatcher):  # It would be compiled again for each literal.
            return self._remembered(function, plain)
        if called is operator.getitem or called is operator.setitem or called is len:
            is_usual = isinstance(plain[0], types.Array)
        else:
            is_usual = all(isinstance(each, _SCALARS) for each in plain)
        if is_usual:
            return self._remembered(function, plain)
        return self._context.resolve_function_type(function, arguments, keywords)


class Lowering(Lower):
    """Turns a typed kernel into LLVM's IR."""

    context: Any

    def init(self) -> None:
        self._nrt = NRTContext(self.context, self.context.enable_nrt)
        self._counting, self.context = self.context, self.context.subtarget(enable_nrt=False)
        self._graph = compute_cfg_from_blocks(self.func_ir.blocks)
        self._constant = _assigned_once(self.func_ir.blocks, self._graph)
        self._labels = {id(block): label for label, block in self.func_ir.blocks.items()}
        self._loops: dict[int, Any] = {}  # a loop's first block -> its note for LLVM
        self._values: dict[str, Any] = {}  # of the variables that are assigned once
        self._owned: dict[Any, Any] = {}  # a call that gives arrays -> their type and their slot

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder: Any = _Builder(self.entry_block)
        for label, block in self.func_ir.blocks.items() if self._counting.enable_nrt else ():
            for call in block.find_exprs("call"):
                kind = self.fndesc.calltypes[call].return_type
                is_tuple = isinstance(self.typeof(call.func.name), types.NamedTupleClass)
                if self.context.data_model_manager[kind].contains_nrt_meminfo() and not is_tuple:
                    if self._graph.in_loops(label):
                        raise AllocatesInLoop
                    slot = cgutils.alloca_once(self.builder, self.context.get_value_type(kind))
                    self._owned[call] = kind, slot

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        """Write the function that Python calls. Numba has checked the arguments' types by then."""
        described, convention = self.fndesc, self.context.call_conv
        kinds, result = described.argtypes, described.restype
        module = self.context.create_module("wrapper")
        shape = convention.get_function_type(result, kinds)
        kernel = llvm.Function(module, shape, described.llvm_func_name)
        shape = llvm.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t] * 3)
        wrapper = llvm.Function(module, shape, described.llvm_cpython_wrapper_name)
        self.builder = builder = _Builder(wrapper.append_basic_block())
        python = self.context.get_python_api(builder)
        arguments = self._unboxed_items(python, kinds, wrapper.args[1])
        with cgutils.if_unlikely(builder, python.c_api_error()):
            builder.ret(python.get_null_object())
        thread = python.save_thread()
        status, value = convention.call_function(builder, kernel, result, kinds, arguments)
        python.restore_thread(thread)
        with cgutils.if_likely(builder, status.is_ok):
            builder.ret(python.from_native_value(types.unliteral(result), value))
        convention.raise_error(builder, python, status)
        builder.ret(python.get_null_object())
        self.library.add_ir_module(module)

    def _unboxed_items(self, python: Any, kinds: Any, items: Any) -> list[Any]:
        values, builder = [], self.builder
        for position, kind in enumerate(kinds):
            item = python.tuple_getitem(items, position)
            if isinstance(kind, types.BaseTuple):
                values.append(self._joined(kind, *self._unboxed_items(python, kind, item)))
            elif isinstance(kind, types.Array):
                slot = cgutils.alloca_once(builder, self.context.get_value_type(kind))
                python.numba_array_adaptor(item, builder.bitcast(slot, cgutils.voidptr_t))
                no_owner = cgutils.voidptr_t(None)
                values.append(builder.insert_value(builder.load(slot), no_owner, _MEMINFO))
            else:
                values.append(python.to_native_value(kind, item).value)
        return values

    # Variables

    def loadvar(self, name: str) -> Any:
        return self._values[name] if name in self._constant else self.builder.load(self._slot(name))

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._constant:
            self._values[name] = value
        else:
            self.builder.store(value, self._slot(name))

    def _slot(self, name: str) -> Any:
        if name not in self.varmap:
            self.varmap[name] = self.alloca(name, self.typeof(name))
        return self.varmap[name]

    def _load_as(self, variable: Any, kind: Any) -> Any:
        return self._cast(self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _cast(self, value: Any, old: Any, new: Any) -> Any:
        return self.context.cast(self.builder, value, old, new)

    # Statements

    def lower_block(self, block: Any) -> None:
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
                continue
            if isinstance(statement, ir.Return) and self._owned:
                name = statement.value.name
                self._nrt.incref(self.builder, self.typeof(name), self.loadvar(name))
                for kind, slot in self._owned.values():
                    self._nrt.decref(self.builder, kind, self.builder.load(slot))
            self.lower_inst(statement)
        dominators = self._graph.dominators()[self._labels[id(block)]]
        for header in dominators.intersection(block.terminator.get_targets()):
            self.builder.block.terminator.set_metadata("llvm.loop", self._loop_note(header))

    def _loop_note(self, header: int) -> Any:
        """Keep LLVM from unrolling a loop of unknown length, which is slow, and gains nothing."""
        if header not in self._loops:
            hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            note = llvm.MDValue(self.module, [], str(len(self.module.metadata)))
            note.operands, self._loops[header] = (note, hint), note  # It must name itself first.
        return self._loops[header]

    def lower_setitem(self, array: Any, index: Any, value: Any, called: Any) -> Any:
        kind = self.typeof(array.name)
        if not (self._is_indexed(array, index) and len(_parts(called.args[1])) == kind.ndim):
            return super().lower_setitem(array, index, value, called)
        item = self._cast(self._load_as(value, called.args[2]), called.args[2], kind.dtype)
        return self.context.pack_value(self.builder, kind.dtype, item, self._address(array, index))

    # Expressions

    def lower_expr(self, kind: Any, expr: Any) -> Any:
        if expr.op not in ("getiter", "iternext", "pair_first", "pair_second", "getattr"):
            return super().lower_expr(kind, expr)
        of, builder = self.typeof(expr.value.name), self.builder
        if expr.op == "getiter" and isinstance(of, types.RangeType):
            start, stop, step = cgutils.unpack_tuple(builder, self.loadvar(expr.value.name), 3)
            return self._joined(kind, cgutils.alloca_once_value(builder, start), stop, step)
        if expr.op == "iternext" and isinstance(of, types.RangeIteratorType):
            return self._next_in_range(kind, of.yield_type.signed, self.loadvar(expr.value.name))
        if isinstance(of, types.Pair):
            at = int(expr.op == "pair_second")
            field = at, (of.first_type, of.second_type)[at]
        elif expr.op == "getattr" and isinstance(of, types.BaseNamedTuple):
            field = of.fields.index(expr.attr), of[of.fields.index(expr.attr)]
        elif expr.op == "getattr" and isinstance(of, types.Array) and expr.attr == "shape":
            field = _SHAPE, types.UniTuple(types.intp, of.ndim)
        else:
            return super().lower_expr(kind, expr)
        value = builder.extract_value(self.loadvar(expr.value.name), field[0])
        return self._cast(value, field[1], kind)

    def _next_in_range(self, pair: Any, signed: bool, iterator: Any) -> Any:
        builder = self.builder
        counter, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        number, compare = builder.load(counter), builder.icmp_signed
        valid = (compare if signed else builder.icmp_unsigned)("<", number, stop)
        if signed and getattr(step, "constant", None) != 1:
            valid = builder.select(
                compare("<", step, step.type(0)), compare(">", number, stop), valid
            )
        builder.store(builder.add(number, step, flags=["nsw"] if signed else []), counter)
        return self._joined(pair, number, valid)

    def lower_binop(self, kind: Any, expr: Any, op: Any) -> Any:
        called = self.fndesc.calltypes[expr]
        if not all(isinstance(each, _NUMBERS) for each in called.args):
            return super().lower_binop(kind, expr, op)
        operands = list(map(self._load_as, (expr.lhs, expr.rhs), called.args))
        result = self.context.get_function(op, called)(self.builder, operands)
        return self._cast(result, called.return_type, kind)

    def lower_getitem(self, kind: Any, expr: Any, value: Any, index: Any, called: Any) -> Any:
        builder, of, by = self.builder, self.typeof(value.name), self.typeof(index.name)
        if _is_field(of, by):
            at = by.literal_value % len(of)
            return self._cast(builder.extract_value(self.loadvar(value.name), at), of[at], kind)
        if not self._is_indexed(value, index):
            return super().lower_getitem(kind, expr, value, index, called)
        address, given = self._address(value, index), len(_parts(by))
        if given == of.ndim:
            return self._cast(self.context.unpack_value(builder, of.dtype, address), of.dtype, kind)
        whole, part = self.loadvar(value.name), of.copy(ndim=of.ndim - given)
        shape = cgutils.unpack_tuple(builder, builder.extract_value(whole, _SHAPE))[given:]
        meminfo = builder.extract_value(whole, _MEMINFO)
        return self._cast(self._array(part, meminfo, address, shape), part, kind)

    def lower_call(self, kind: Any, expr: Any) -> Any:
        if expr not in self._owned:
            return self._call(kind, expr)
        (own, slot), usual = self._owned[expr], self.context
        self.context = self._counting
        self.builder.store(result := self._call(own, expr), slot)
        self.context = usual
        return self._cast(result, own, kind)

    def _call(self, kind: Any, expr: Any) -> Any:
        builder, called = self.builder, _called(self.typeof(expr.func.name))
        typed, arguments = self.fndesc.calltypes[expr], expr.args
        own = typed.return_type
        if expr.kws or expr.vararg:
            return super().lower_call(kind, expr)
        if called is range:
            given = [self._load_as(each, own.dtype) for each in arguments]
            start = [given[0].type(0)] if len(given) == 1 else []
            result = self._joined(own, *[*start, *given, given[0].type(1)][:3])
        elif called is len and isinstance(typed.args[0], types.Array):
            shape = builder.extract_value(self.loadvar(arguments[0].name), _SHAPE)
            result = builder.extract_value(shape, 0)
        elif called in _EXTREMES and all(isinstance(each, _NUMBERS) for each in typed.args):
            beats = self.context.get_function(_EXTREMES[called], signature(types.bool_, own, own))
            result, *others = (self._load_as(each, own) for each in arguments)
            for other in others:
                result = builder.select(beats(builder, (other, result)), other, result)
        elif called in (np.empty, np.zeros):
            result = self._allocate(own, self._numbers(arguments[0]), called is np.zeros)
        elif called == "view":
            result = builder.bitcast(self.loadvar(expr.func.name), self.context.get_value_type(own))
        else:
            return super().lower_call(kind, expr)
        return self._cast(result, own, kind)

    # Arrays

    def _is_indexed(self, array: Any, index: Any) -> bool:
        """Say whether integers index a plain array of numbers, with no check of the bounds."""
        kind = self.typeof(array.name)
        return (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, _SCALARS)
            and kind.layout == "C"
            and kind.aligned
            and all(isinstance(each, types.Integer) for each in _parts(self.typeof(index.name)))
            and not self.context.enable_boundscheck
        )

    def _numbers(self, variable: Any) -> list[Any]:
        """Return an integer, or those of a tuple, as wide as an address."""
        kind, value = self.typeof(variable.name), self.loadvar(variable.name)
        is_tuple = isinstance(kind, types.BaseTuple)
        values = cgutils.unpack_tuple(self.builder, value, len(kind)) if is_tuple else [value]
        return [self._cast(v, k, types.intp) for v, k in zip(values, _parts(kind), strict=True)]

    def _address(self, array: Any, index: Any) -> Any:
        builder, whole, numbers = self.builder, self.loadvar(array.name), self._numbers(index)
        shape = cgutils.unpack_tuple(builder, builder.extract_value(whole, _SHAPE))
        offsets = []
        for axis, kind in enumerate(_parts(self.typeof(index.name))):
            at = numbers[axis]
            if kind.signed:  # A negative one counts from the end.
                is_negative = builder.icmp_signed("<", at, _INDEX(0))
                at = builder.select(is_negative, builder.add(at, shape[axis]), at)
            offsets.append(functools.reduce(builder.mul, [*shape[axis + 1 :], at]))
        offset = functools.reduce(builder.add, offsets)
        return builder.gep(builder.extract_value(whole, _DATA), [offset])

    def _allocate(self, kind: Any, shape: list[Any], zeroed: bool) -> Any:
        builder, item = self.builder, self.context.get_data_type(kind.dtype)
        size = functools.reduce(builder.mul, shape, _INDEX(self.context.get_abi_sizeof(item)))
        alignment = self.context.get_preferred_array_alignment(kind.dtype)
        with cgutils.if_unlikely(builder, builder.icmp_signed("<", size, _INDEX(0))):
            self.return_exception(ValueError, ("an array's size is negative",))
        meminfo = self._nrt.meminfo_alloc_aligned(builder, size, alignment)
        data = self._nrt.meminfo_data(builder, meminfo)
        if zeroed:
            cgutils.memset(builder, data, size, 0)
        return self._array(kind, meminfo, builder.bitcast(data, item.as_pointer()), shape)

    def _array(self, kind: Any, meminfo: Any, data: Any, shape: list[Any]) -> Any:
        builder, context = self.builder, self.context
        strides = [_INDEX(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        size, parent = functools.reduce(builder.mul, shape), cgutils.voidptr_t(None)
        axes = (cgutils.pack_array(builder, each) for each in (shape, strides))
        return self._joined(kind, meminfo, parent, size, strides[-1], data, *axes)

    def _joined(self, kind: Any, *fields: Any) -> Any:
        whole = self.context.get_value_type(kind)(None)
        for position, field in enumerate(fields):
            whole = self.builder.insert_value(whole, field, position)
        return whole


class _Builder(llvm.IRBuilder):
    """Reads a field that it has just written with no instruction."""

    def extract_value(self, whole: Any, position: Any, name: str = "") -> Any:
        path, built = position if isinstance(position, list | tuple) else [position], whole
        while isinstance(built, llvm.InsertValue) and len(path) == len(built.indices) == 1:
            if built.indices[0] == path[0]:
                return built.value
            built = built.aggregate
        return super().extract_value(whole, position, name)


def _called(function: Any) -> Any:
    """Return the Python function that a type stands for, or "view" for that method of a number."""
    if isinstance(function, types.BoundFunction):
        is_view = isinstance(function.this, _NUMBERS) and function.typing_key[1] == "view"
        return "view" if is_view else None
    return function.typing_key if isinstance(function, types.Function) else function


def _parts(kind: Any) -> tuple[Any, ...]:
    return tuple(kind) if isinstance(kind, types.BaseTuple) else (kind,)


def _is_field(whole: Any, index: Any) -> bool:
    return isinstance(whole, types.BaseTuple) and isinstance(index, types.IntegerLiteral)


def _assigned_once(blocks: dict[int, Any], graph: Any) -> set[str]:
    """Return the variables that need no memory, since one assignment comes before every use."""
    assigned = [
        (statement.target.name, label)
        for label, block in blocks.items()
        for statement in block.find_insts(ir.Assign)
    ]
    counts, home, dominators = Counter(n for n, _ in assigned), dict(assigned), graph.dominators()
    once = {name for name, count in counts.items() if count == 1}
    for label, names in compute_use_defs(blocks).usemap.items():
        once -= {n for n in names & once if home[n] >= label or home[n] not in dominators[label]}
    return once
