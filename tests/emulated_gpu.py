"""A card that runs each kernel's threads one after another on the CPU."""

import dataclasses
import hashlib

from jaxsk.compiler.backends.cuda.launcher import PREFIX, Card
from jaxsk.compiler.backends.llvm import linking

#: The last thread goes first, so that no result can rest on the threads' order.
EACH_THREAD = """br label %each
each:
%after = phi i64 [{threads}, %entry], [%thread, %each]
%thread = sub i64 %after, 1
call void @thread({buffers}, i64 %thread)
%more = icmp sgt i64 %thread, 0
br i1 %more, label %each, label %end
end:"""


@dataclasses.dataclass(frozen=True)
class EmulatedCard(Card):
    """It keeps the `programs` that it is given. The default rate is an H100's."""

    architecture: str = "sm_90"
    rate: float = 1.7e13
    programs: list = dataclasses.field(default_factory=list, compare=False, repr=False)
    identity: object = dataclasses.field(default_factory=object, repr=False)
    platform = "cpu"

    def register(self, program):
        self.programs.append(program)
        buffers = ", ".join(f"ptr %b{n}" for n in range(program.buffers))
        body = EACH_THREAD.format(threads=program.threads, buffers=buffers)
        counts = len(program.reads), len(program.writes)
        text = linking.handler_module([program.definition()], [body], *counts)
        name = PREFIX + hashlib.sha256(f"{id(self.identity)}{text}".encode()).hexdigest()[:32]
        if name not in linking.LIBRARIES:
            linking.link(name, linking.compile_object(name, text), "cpu")
        return name
