"""Compile LLVM IR just in time, and build small functions of NumPy arrays.

This uses llvmlite, Numba's binding to LLVM. Called directly, it compiles in a fraction of the time that Numba takes.
"""

import ctypes
from collections.abc import Callable, Sequence

from llvmlite import binding, ir

from offpol_agents.engine.llvm.simd import INT64

_DATA_OFFSET = object.__basicsize__  # NumPy's C interface puts an array's data pointer right after the object header


def compile_module(source: ir.Module) -> binding.ExecutionEngine:
    """Compile a module for this processor. The machine code lives only as long as the returned engine."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten(), jit=True
    )
    module = binding.parse_assembly(str(source))
    module.triple = machine.triple
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


class FunctionBuilder:
    """Builds a function that takes some integers and then some C-ordered arrays, and returns an integer.

    The function does not check its arguments.

    Args:
        num_integers: the number of integer arguments.
        arrays: a name for each array argument, in order.

    Attributes:
        builder: emits the function's instructions.
        integers: the integer arguments.
    """

    def __init__(self, num_integers: int, arrays: Sequence[str]) -> None:
        self._module = ir.Module()
        signature = ir.FunctionType(INT64, [INT64] * (num_integers + len(arrays)))
        function = ir.Function(self._module, signature, "main")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.integers = function.args[:num_integers]
        self._data_addresses = {
            name: self._load_data_address(array)
            for name, array in zip(arrays, function.args[num_integers:], strict=True)
        }

    def _load_data_address(self, array: ir.Value) -> ir.Value:
        b = self.builder
        return b.load(b.inttoptr(b.add(array, INT64(_DATA_OFFSET)), INT64.as_pointer()))

    def pointer(self, array: str, element_type: ir.Type, index: ir.Value) -> ir.Value:
        """A pointer to the element at a flat `index` of the named array."""
        start = self.builder.inttoptr(self._data_addresses[array], element_type.as_pointer())
        return self.builder.gep(start, [index])

    def compile(self, result: ir.Value) -> Callable[..., int]:
        """End the function by returning `result`, and compile it to a Python callable."""
        self.builder.ret(result)
        engine = compile_module(self._module)
        argument_types = [ctypes.c_int64] * len(self.integers) + [ctypes.py_object] * len(self._data_addresses)
        compiled = ctypes.PYFUNCTYPE(ctypes.c_int64, *argument_types)(engine.get_function_address("main"))
        compiled.engine = engine  # type: ignore[attr-defined]  # keeps the machine code alive
        return compiled
