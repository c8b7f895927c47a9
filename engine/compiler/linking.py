"""A numba pipeline that stops at LLVM's input, for a helper's entry point to optimise and assemble.

numba makes machine code of every function together with all that it calls, so a helper is
optimised again at each step up the chain of its callers: minutes of work for the matching rules.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler


class _HelperLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """One helper's code as it was lowered, and the libraries that it calls."""

    _shared_module: Any

    @property
    def codegen(self) -> Any:
        """Ignore the environment that numba gives a finished function: nothing here can run."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            _cheapen_calls(function)
        super().add_ir_module(module)

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        for function in _definitions(self._final_module):
            if b"alwaysinline" not in b" ".join(function.attributes):
                function.add_function_attribute("noinline")
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """Return this helper with a private copy of all that it calls."""
        if self._shared_module is None:
            module = self._final_module.clone()
            own = {function.name for function in _definitions(module)}
            callees = self._callees({})
            # numba's own libraries yield only what is already wanted, so they come last.
            for library in sorted(callees, key=lambda each: not isinstance(each, _HelperLibrary)):
                is_helper = isinstance(library, _HelperLibrary)
                code = library._final_module if is_helper else library._get_module_for_linking()
                module.link_in(code, preserve=True)
            for function in _definitions(module):
                if function.name in own:
                    function.linkage = binding.Linkage.linkonce_odr
                else:
                    # LLVM changes a private copy's signature to suit its callers, and its loader
                    # would give that copy to any later entry point that wants the same name.
                    function.linkage = binding.Linkage.internal
                    function.name += ".private"
            self._shared_module = module
        return self._shared_module

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if isinstance(library, _HelperLibrary):
                    library._callees(found)
        return found


def _cheapen_calls(function: Any) -> None:
    """Keep a hot function from paying for the calls that it seldom makes.

    Each call that is not inlined counts as unlikely, and the places where it leaves its result and
    its exception are not zeroed on entry, since the callee sets them.
    """
    instructions = (each for block in function.blocks for each in block.instructions)
    calls = [each for each in instructions if _is_numba_call(each)]
    for call in calls:
        set.add(call.attributes, "cold")  # llvmlite refuses the attributes that it does not list
    results = {id(argument) for call in calls for argument in call.args[:2]}
    for entry in function.blocks[:1]:
        entry.instructions[:] = (
            each
            for each in entry.instructions
            if not (isinstance(each, ir.StoreInstr) and id(each.operands[1]) in results)
        )


def _is_numba_call(instruction: Any) -> bool:
    arguments = instruction.args if isinstance(instruction, ir.CallInstr) else []
    return len(arguments) > 1 and arguments[1].get_reference().startswith('%"excinfo')


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


class HelperCompiler(compiler.Compiler):  # type: ignore[misc]
    """numba's usual pipeline, writing to a library that is never assembled by itself."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
