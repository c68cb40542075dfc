"""Translates PTX to C, one instruction at a time, by NVIDIA's "Parallel Thread Execution ISA".

It knows only instructions whose results are defined to the last bit. Any other is an error, such as
one that is approximate, flushes subnormal numbers, or has no rounding and so may be fused.
"""

import re

TYPES = {f"{kind}{bits}": f"uint{bits}_t" for kind in "bu" for bits in (8, 16, 32, 64)}
TYPES |= {f"s{bits}": f"int{bits}_t" for bits in (8, 16, 32, 64)}
TYPES |= {"f32": "float", "f64": "double", "pred": "_Bool"}

ORDERS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARISONS = {f"setp.{name}": f"a {sign} b" for name, sign in ORDERS.items()}
COMPARISONS["setp.ne"] = "a < b || a > b"
OF_FLOATS = {
    **COMPARISONS,
    **{f"{name}u": f"isunordered(a, b) || {rule}" for name, rule in COMPARISONS.items()},
    "setp.nan": "isunordered(a, b)",
    "setp.num": "!isunordered(a, b)",
    "add.rn": "a + b",
    "sub.rn": "a - b",
    "mul.rn": "a * b",
    "div.rn": "a / b",
    "rcp.rn": "1 / a",
    "sqrt.rn": "BY_TYPE(sqrt, a)(a)",
    "fma.rn": "BY_TYPE(fma, a)(a, b, c)",
    "neg": "-a",
    "abs": "BY_TYPE(fabs, a)(a)",
    "copysign": "BY_TYPE(copysign, a)(b, a)",
    "max": "a == b ? (signbit(a) ? b : a) : BY_TYPE(fmax, a)(a, b)",
    "min": "a == b ? (signbit(a) ? a : b) : BY_TYPE(fmin, a)(a, b)",
    "mov": "a",
}
OF_INTEGERS = {
    **COMPARISONS,
    "add": "a + b",
    "sub": "a - b",
    "mul.lo": "a * b",
    "mul.hi": "(__int128)a * b >> 8 * sizeof a",
    "mul.wide": "(__int128)a * b",
    "mad.lo": "a * b + c",
    "div": "a / b",
    "rem": "a % b",
    "neg": "-a",
    "abs": "a < 0 ? -a : a",
    "max": "a > b ? a : b",
    "min": "a < b ? a : b",
    "and": "a & b",
    "or": "a | b",
    "xor": "a ^ b",
    "not": "~a",
    "shl": "(uint32_t)b < 8 * sizeof a ? a << b : 0",
    "shr": "(uint32_t)b < 8 * sizeof a ? a >> b : -(a < 0)",
    "shf.l.wrap": "((uint64_t)b << 32 | a) << c % 32 >> 32",
    "shf.r.wrap": "((uint64_t)b << 32 | a) >> c % 32",
    "popc": "__builtin_popcountll(a)",
    "clz": "a ? __builtin_clzll(a) - 64 + 8 * sizeof a : 8 * sizeof a",
    "vote.sync.ballot": "vote(a, b, __LINE__)",
    **dict.fromkeys(["mov", "cvta.global", "cvta.to.global"], "a"),
}
ROUNDINGS = {"": "", "rn": "", "rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}

HEAD = """
#include <math.h>
#include <stdint.h>
uint32_t vote(uint32_t flag, uint32_t members, int line);
uint64_t checked(uint64_t address, uint64_t size);
#define AS(new, old, x) ((union { old from; new to; }){x}).to
#define BY_TYPE(function, x) _Generic(x, float: function##f, double: function)
"""


def translated(ptx):
    """It defines `start`, which runs one thread. Every register and parameter is a `uint64_t`."""
    ptx = re.sub(r"//.*|^\s*\.(version|target|address_size|pragma) .*", "", ptx, flags=re.M)
    lines = [HEAD, "unsigned char constants[1];" * ("constants" not in ptx)]
    for text, end in re.findall(r"\s*(\$\w+(?=:)|(?:= \{[^}]*\}|[^;{}])*)([:;{}])", ptx):
        lines.append(_line(" ".join(text.split())) + end + ";" * (end == ":"))
    sizes = re.search(r"entry thread\(\s*\.param \.\w64 [^,]*, *\s*\.param.*\[(\d+)\]\s*\)", ptx)
    lines.append(f"uint64_t sizes[] = {{{sizes[1]}, sizeof constants}};")
    return "\n".join(lines)


def _line(text):
    if found := re.fullmatch(r"\.global \.align (\d+) \.b8 (\w+\[\d+\].*)", text):
        return f"_Alignas({found[1]}) unsigned char {found[2]}"
    if ".entry" in text:
        names = "uint64_t thread_param_0, uint64_t thread_param_1"
        return f"void start(uint64_t ctaid, uint64_t tid, {names})"
    if found := re.fullmatch(r"\.func \((.*?)\) (\S+?) ?\((.*)\)", text):
        names = [part.split()[-1] for part in [found[1], *found[3].split(",")]]
        return f"static void f_{found[2]}({', '.join(f'uint64_t {name}' for name in names)})"
    if found := re.fullmatch(r"\.reg \.\w+ %(\w+)<(\d+)>", text):
        return f"uint64_t {found[1]}[{found[2]}]"
    if found := re.fullmatch(r"\.param \.\w+ (\w+)", text):
        return f"uint64_t {found[1]}_, {found[1]} = (uint64_t)&{found[1]}_"
    if found := re.fullmatch(r"@(!?)(\S+) (.*)", text):
        return f"if ({found[1]}{_read(found[2], 'pred')}) {_line(found[3])}"
    if found := re.fullmatch(r"call\S* \((\w+)\), (\S+), \((.*)\)", text):
        return f"f_{found[2]}({found[1]}, {found[3]})"
    if not text or text.startswith("$"):
        return text
    name, *operands = re.split(",? ", text)
    if name in ("ret", "bra", "bra.uni"):
        return f"goto {operands[0]}" if operands else "return"
    return _instruction(*name.rsplit(".", 1), *operands)


def _instruction(name, kind, result, *operands):
    if re.fullmatch(r"st(\.global|\.param)?", name):
        return f"{_at(result, kind, name)} = {_read(operands[0], kind)}"
    if re.fullmatch(r"ld(\.volatile)?(\.global|\.param)?(\.nc)?", name):
        return _write(result, kind, _at(operands[0], kind, name))
    if re.fullmatch(r"atom(\.relaxed|\.sys|\.global)*\.add", name):
        amount = _read(operands[1], kind)
        return _write(result, kind, f"({_at(operands[0], kind, name)} += {amount}) - {amount}")
    if name == "selp":
        yes, no = (_read(operand, kind) for operand in operands[:2])
        return _write(result, kind, f"{_read(operands[2], 'pred')} ? {yes} : {no}")
    if found := re.fullmatch(r"cvt\.?(r\w+|)\.(\w+)", name):
        return _write(result, found[2], f"{ROUNDINGS[found[1]]}({_read(operands[0], kind)})")
    rule = (OF_FLOATS if kind[0] == "f" else OF_INTEGERS)[name]
    values = {x: _read(operand, kind) for x, operand in zip("abc", operands, strict=False)}
    rule = re.sub(
        r"\b[abc]\b", lambda x: values[x[0]], rule.replace("~", "!" if kind == "pred" else "~")
    )
    is_whole = name.startswith("setp") or name == "mul.wide"
    return _write(result, "b64" if is_whole else kind, rule)


def _register(operand):
    return re.sub(r"%([a-z]+)(\d+)", r"\1[\2]", operand).removeprefix("%").removesuffix(".x")


def _read(operand, kind):
    bits = re.sub("^0[df]", "0x", _register(operand))
    if kind[0] == "f":
        return f"AS({TYPES[kind]}, uint{kind[1:]}_t, {bits})"
    return f"(({TYPES[kind]})(uint64_t){bits})"


def _write(register, kind, value):
    value = f"({TYPES[kind]})({value})"
    if kind[0] == "f":
        value = f"AS(uint{kind[1:]}_t, {TYPES[kind]}, {value})"
    return f"{_register(register)} = {value}"


def _at(operand, kind, instruction):
    address = f"(uint64_t){_register(operand[1:-1])}"
    if "param" not in instruction:
        address = f"checked({address}, sizeof({TYPES[kind]}))"
    return f"*({TYPES[kind]} *)({address})"
