"""Turns one kernel's PTX into the interpreter's instructions. Calls are inlined."""

import itertools
import re
from functools import cache

import numpy as np

from .native import library
from .ptx import Variable, number

# As in interpreter.cpp and arithmetic.h.
COMPUTE, BRANCH, EXIT, TRAP, LOAD, STORE, UPDATE, BARRIER, WARP_BARRIER, SHUFFLE = range(10)
BALLOT, ACTIVE = 10, 11
SHARED, LOCAL, CONSTANT, SHARED_SLOT = 1 << 60, 2 << 60, 3 << 60, 20
SPECIALS = [f"%{name}.{axis}" for name in ("tid", "ctaid") for axis in "xyz"] + ["%laneid"]
SHAPES = [f"%{name}.{axis}" for name in ("nctaid", "ntid") for axis in "xyz"]
_FIELDS = ["kind", "guard", "negated", "flush", "rounding", "size", "count", "is_signed"]
INSTRUCTION = np.dtype(
    [("compute", "u8"), ("offset", "i8"), *((name, "i4") for name in _FIELDS), ("operand", "i4", 6)]
)
KINDS = ["fma32", "float32", "float64", "integer", "special", "memory", "warp", "control", "move"]
"""What instructions are counted as. Moves mostly vanish in a GPU's own code."""

_TYPE = re.compile(r"[usfb](8|16|32|64)$|pred$")
_ROUNDINGS = {"rz": 1, "rm": 2, "rp": 3, "rzi": 1, "rmi": 2, "rpi": 3}
_UNSIGNED = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}


@cache
def _handler(name, kind, source=""):
    names = (re.sub("^b", "u", part).replace("pred", "u32") for part in (kind, source))
    return library.handler(name.encode(), *(part.encode() for part in names))


def _items(text):
    return [item.strip() for item in text.strip("{}()").split(",") if item.strip()]


class Kernel:
    def __init__(self, name, functions, variables):
        self.name, self._functions, self._scopes = name, functions, itertools.count()
        self.constant_memory, self.shared_sizes, self.local_bytes = bytearray(), [], 0
        self.parameters, self.statements, self._kinds = [], [], []
        self._code, self._labels = [], {}
        names = {}
        for declared in functions[name].parameters:
            self.parameters.append((self._declare(declared, names, CONSTANT), declared.size))
        used = repr([functions[name], *(f for f in functions.values() if not f.is_kernel)])
        for declared in variables:
            if declared.name in used:
                self._declare(declared, names, CONSTANT)
        self._inline(functions[name], names)
        self._emit(EXIT)
        self.kinds = np.array(self._kinds)
        self._link()

    def _declare(self, variable, names, window):
        """Gives it an address, and returns its place in constant memory."""
        place = len(self.constant_memory)
        if variable.space == "shared":
            self.shared_sizes.append(variable.size)
            names[variable.name] = len(self.shared_sizes) << SHARED_SLOT
        elif window == LOCAL:
            names[variable.name] = LOCAL + self.local_bytes
            self.local_bytes += -(-variable.size // 16) * 16
        else:
            names[variable.name] = CONSTANT + place
            self.constant_memory += variable.content + bytes(-variable.size % 16)
        return place

    def _inline(self, function, names):
        """Operands become ints for constants, and strings for registers and labels."""
        scope = f"@{next(self._scopes)}"

        def operand(text):
            if text in SPECIALS or text in SHAPES:
                return text
            if re.match(r"-?\d|WARP_SZ", text):
                return number(text.replace("WARP_SZ", "32"))
            return names.get(text, text + scope)

        for line in function.body:
            if isinstance(line, str):
                self._labels[line + scope] = len(self._code)
            elif isinstance(line, Variable):
                self._declare(line, names, LOCAL)
            else:
                self._line, (op, *mods) = line, line.opcode.split(".")
                self._guard = line.guard and operand(line.guard.lstrip("!"))
                if op == "call":
                    self._call(line.operands, names, operand)
                elif op == "ret":
                    self._emit(BRANCH, offset="end" + scope)
                else:
                    self._translate(op, mods, line.operands, operand)
        self._labels["end" + scope], self._guard = len(self._code), None

    def _call(self, operands, names, operand):
        callee = self._functions.get(next(text for text in operands if text[0] != "("))
        if callee is None or self._guard:  # Such as a failed assertion.
            return self._emit(TRAP)
        given = [operand(name) for text in operands if text[0] == "(" for name in _items(text)]
        bound = dict(zip((one.name for one in callee.parameters), given, strict=True))
        return self._inline(callee, names | bound)

    def _emit(self, kind, *operands, counted="control", **fields):
        negated = bool(self._guard) and self._line.guard[0] == "!"
        padded = [*operands, *[0] * (6 - len(operands))]
        self._code.append(
            {"kind": kind, "guard": self._guard, "negated": negated, "operand": padded, **fields}
        )
        self._kinds.append(KINDS.index(counted))
        self.statements.append(self._line)

    def _compute(self, name, kind, *operands, source="", counted="move", **fields):
        handler = _handler(name, kind, source)
        self._emit(
            COMPUTE if handler else TRAP, *operands, compute=handler, counted=counted, **fields
        )

    def _translate(self, op, mods, texts, operand):
        types = [mod for mod in mods if _TYPE.match(mod)]
        if op in ("ld", "ldu", "st", "atom", "red"):
            return self._memory(op, mods, types[-1], texts, operand)
        if op == "mov" and "{" in "".join(texts):
            return self._repack(int(types[0][1:]), *([*map(operand, _items(t))] for t in texts))
        o = [operand(part) for text in texts for part in text.split("|")]
        if op == "bra":
            return self._emit(BRANCH, offset=o[0])
        if op in ("exit", "trap"):
            return self._emit(EXIT if op == "exit" else TRAP)
        if op in ("membar", "fence", "prefetch"):
            return None
        if op in ("bar", "barrier", "shfl", "vote", "activemask"):
            return self._collective(op, mods, o)
        if op == "mov" or (op == "cvta" and "shared" not in mods):
            return self._compute("or", "u64", *o)
        if op == "cvta":
            return self._compute("xor", "u64", *o, SHARED)
        return self._arithmetic(op, mods, types, o)

    def _arithmetic(self, op, mods, types, o):
        kind, real = types[0], any(one[0] == "f" for one in types)
        slow = op in ("sqrt", "rsqrt", "rcp", "ex2", "lg2", "sin", "cos", "div", "rem")
        counted = (
            "float64" if "f64" in types and op != "selp"
            else "special" if slow or (op == "cvt" and real)
            else "fma32" if op == "fma"
            else "float32" if real
            else "integer"
        )  # fmt: skip
        rounding = max((_ROUNDINGS.get(mod, 0) for mod in mods), default=0)
        how = {"flush": "ftz" in mods, "rounding": rounding, "counted": counted}
        if op == "cvt":
            if {"rni", "rzi", "rmi", "rpi"}.intersection(mods):
                self._compute("round", types[1], "spare", o[1], **how | {"counted": "move"})
                o[1] = "spare"
            self._compute("cvt", kind, *o, source=types[1], **how)
            if "sat" in mods and kind[0] == "f":
                self._compute("saturate", kind, o[0], o[0])
        elif op == "setp":
            joined = mods[1] in ("and", "or", "xor")
            test = f"setp.{_UNSIGNED.get(mods[0], mods[0])}"
            self._compute(test, kind, "spare" if joined else o[0], *o[1:3], **how)
            if joined:
                self._compute(mods[1], "pred", o[0], "spare", o[3])
        elif op == "bfi":
            field = (1 << o[4]) - 1 << o[3]
            self._compute("shl", kind, "spare", o[1], o[3], **how)
            self._compute("and", kind, "spare", "spare", field)
            self._compute("and", kind, o[0], o[2], ~field % 2**64)
            self._compute("or", kind, o[0], o[0], "spare")
        elif (op, kind) == ("not", "pred"):
            self._compute("xor", kind, *o, 1, **how)
        else:
            # An unknown modifier gives an unknown name, and so a trap if it is ever reached.
            ignored = {"ftz", "rn", "approx", "full", "wrap", *_ROUNDINGS, *types}
            name = ".".join([op, *(mod for mod in mods if mod not in ignored)])
            self._compute(name, "u64" if op == "selp" else kind, *o, **how)

    def _repack(self, bits, targets, sources):
        step = bits // max(len(targets), len(sources))
        self._compute("or", "u64", "spare", sources[-1])
        for source in sources[-2::-1]:
            self._compute("shl", "u64", "spare", "spare", step)
            self._compute("and", "u64", "part", source, 2**step - 1)
            self._compute("or", "u64", "spare", "spare", "part")
        for n, target in enumerate(targets):
            self._compute("shr", "u64", target, "spare", n * step)

    def _collective(self, op, mods, o):
        if op == "shfl":
            target, *valid, value, by, bounds, members = o
            mode = ["up", "down", "bfly", "idx"].index(mods[1])
            operands = target, value, by, bounds, members, *(valid or ["spare"])
            self._emit(SHUFFLE, *operands, offset=mode, counted="warp")
        elif op == "activemask":
            self._emit(ACTIVE, o[0])
        elif op == "vote":
            self._emit(BALLOT, o[0], o[1], 0, 0, o[2], counted="warp")
            if "ballot" not in mods:
                test = ("setp.ne", 0) if "any" in mods else ("setp.eq", o[2])
                self._compute(test[0], "u32", o[0], o[0], test[1])
        elif "warp" in mods:
            self._emit(WARP_BARRIER, 0, 0, 0, 0, o[0])
        elif "red" not in mods:
            self._emit(BARRIER, "spare")
        else:
            self._emit(TRAP if "and" in mods else BARRIER, o[0], o[-1])
            if "or" in mods:
                self._compute("setp.ne", "u32", o[0], o[0], 0)

    def _memory(self, op, mods, kind, texts, operand):
        place = next(text for text in texts if text[0] == "[")
        base, _, offset = place.strip("[]").partition("+")
        values = [operand(item) for text in texts if text is not place for item in _items(text)]
        where = operand(base.strip()), SHARED * any(mod.startswith("shared") for mod in mods)
        how = {"offset": int(offset or 0), "size": int(kind[1:]) // 8, "is_signed": kind[0] == "s"}
        how["counted"] = "move" if "param" in mods else "memory"
        if op not in ("atom", "red"):
            padded = [*values, *[0] * (4 - len(values))]
            return self._emit(
                STORE if op == "st" else LOAD, *padded, *where, count=len(values), **how
            )
        target, argument, *replacement = values if op == "atom" else ["_", *values]
        name = next(
            m for m in mods if m in ("add", "min", "max", "and", "or", "xor", "cas", "exch")
        )
        operands = "part", argument, *(replacement or [argument]), "spare", *where
        if name == "exch":  # A swap that compares the old value with itself.
            operands = "part", "part", *operands[2:]
        how.update(compute=_handler(name, kind), flush=kind == "f32")
        self._emit(UPDATE, *operands, count=1, **how)
        return self._compute("or", "u64", target, "part")

    def _link(self):
        """Numbers the registers. One that lives within a basic block hands its number on, which
        keeps the register files in cache."""
        starts, blocks, spans, block = set(self._labels.values()), {}, {}, 0
        for pc, line in enumerate(self._code):
            block += pc in starts
            for place, name in enumerate([*line["operand"], line["guard"]]):
                fresh = place == 0 and line["kind"] in (COMPUTE, LOAD) and not line["guard"]
                if blocks.setdefault(name, block if fresh else None) != block:
                    blocks[name] = None
                spans[name] = pc
            block += line["kind"] == BRANCH
        self.constants = [0] * len(SHAPES) + [name for name in spans if isinstance(name, int)]
        numbers = {name: n for n, name in enumerate([*SPECIALS, *SHAPES, *self.constants[6:]])}
        self.registers, idle = len(numbers), []
        rows, numbers[None] = [], -1
        for pc, line in enumerate(self._code):
            for name in (names := [*line["operand"], line["guard"]]):
                if name not in numbers:
                    reused = blocks[name] is not None and idle
                    numbers[name] = idle.pop() if reused else self.registers
                    self.registers += numbers[name] == self.registers
            idle += [numbers[n] for n in set(names) if blocks[n] is not None and spans[n] == pc]
            line["guard"], offset = numbers[line["guard"]], line.get("offset", 0)
            fields = (line.get(field, 0) for field in _FIELDS)
            operands = [numbers[name] for name in line["operand"]]
            rows.append(
                (line.get("compute", 0), self._labels.get(offset, offset), *fields, operands)
            )
        self.code = np.array(rows, INSTRUCTION)
