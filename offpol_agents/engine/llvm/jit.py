"""Build small functions of NumPy arrays with Numba's compiler, llvmlite.

Called directly, it is ready in a fraction of the time that Numba itself takes.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

from offpol_agents.engine.llvm.simd import INDEX

_DATA_OFFSET = object.__basicsize__  # NumPy's C interface puts an array's data pointer right after the object header


def machine_code(source: ir.Module) -> Any:
    """An engine that owns the module's code for this processor."""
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


class Function:
    """A function of some integers and then some C-ordered arrays, which returns an integer. It checks nothing."""

    def __init__(self, integers: int, arrays: Sequence[str]) -> None:
        self._module = ir.Module()
        function = ir.Function(self._module, ir.FunctionType(INDEX, [INDEX] * (integers + len(arrays))), "main")
        self.builder = b = ir.IRBuilder(function.append_basic_block())
        self.integers = function.args[:integers]
        self._data = {
            name: b.load(b.inttoptr(b.add(address, INDEX(_DATA_OFFSET)), INDEX.as_pointer()))
            for name, address in zip(arrays, function.args[integers:], strict=True)
        }

    def entry(self, array: str, kind: Any, index: Any) -> Any:
        """A pointer into an array whose entries are of this kind."""
        return self.builder.gep(self.builder.inttoptr(self._data[array], kind.as_pointer()), [index])

    def compile(self, result: Any) -> Callable[..., int]:
        self.builder.ret(result)
        engine = machine_code(self._module)
        arguments = [ctypes.c_int64] * len(self.integers) + [ctypes.py_object] * len(self._data)
        compiled: Any = ctypes.PYFUNCTYPE(ctypes.c_int64, *arguments)(engine.get_function_address("main"))
        compiled.engine = engine  # which owns the machine code
        return compiled
