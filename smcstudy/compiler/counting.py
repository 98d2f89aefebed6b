"""Reference counts that take no lock, in our compiled code alone.

numba counts an array's references atomically, which is half of a step at N = 100. Our code holds
the interpreter's lock throughout, and shares its counts with no other thread.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

_COUNTING = """
declare void @NRT_MemInfo_call_dtor(ptr)

define void @NRT_incref(ptr %count) {
  %is_unowned = icmp eq ptr %count, null
  br i1 %is_unowned, label %end, label %owned
owned:
  %before = load i64, ptr %count
  %after = add i64 %before, 1
  store i64 %after, ptr %count
  br label %end
end:
  ret void
}

define void @NRT_decref(ptr %count) {
  %is_unowned = icmp eq ptr %count, null
  br i1 %is_unowned, label %end, label %owned
owned:
  %before = load i64, ptr %count
  %after = sub i64 %before, 1
  store i64 %after, ptr %count
  %is_unused = icmp eq i64 %after, 0
  br i1 %is_unused, label %unused, label %end
unused:
  call void @NRT_MemInfo_call_dtor(ptr %count)
  br label %end
end:
  ret void
}
"""


class _Library(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        module, ours = self._final_module, binding.parse_assembly(_COUNTING)
        ours.triple, ours.data_layout = module.triple, module.data_layout
        # numba's own definitions are weak, so these take their place.
        module.link_in(ours)
        for name in ("NRT_incref", "NRT_decref"):
            module.get_function(name).linkage = "internal"


class Pipeline(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Library(self.state.targetctx.codegen(), "smcstudy")
        self.state.library.enable_object_caching()
