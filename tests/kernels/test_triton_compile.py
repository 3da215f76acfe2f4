"""Builds the CUDA kernel for real GPUs, which needs none."""

import os
import re
import subprocess
import sys
import tempfile

import pytest


def assert_fills_half(built, case):
    """A multiprocessor of sm_80 or sm_90 has 65,536 registers for at most 2,048 threads, and gives them out by 8."""
    import triton

    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(built.asm["cubin"])
        cubin.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin.name], text=True)
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK", "LOCAL"))
    threads = 32 * built.metadata.num_warps
    blocks = min(65_536 // ((registers + -registers % 8) * threads), 2048 // threads)
    print(f"{case}: {registers} registers, occupancy {blocks * threads / 2048:.0%}, {stack + local} bytes spilled")
    assert blocks * threads >= 1024, case
    assert stack + local == 0, case
    assert blocks * built.metadata.shared <= 100_000, case


def check_ptx():
    import triton
    import triton.language as tl
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from signsvrg.kernels.step import APPLY, ENCODE, STEP
    from signsvrg.kernels.step.triton import BLOCK, COMPILE_OPTIONS, compile_options, sign_kernel

    # Job, dtype, q, commit, planes, and the tensors that it reads and writes.
    cases = [
        (STEP, tl.float32, 1.0, True, 1, 6, 3),
        (STEP, tl.float32, 2.0, False, 1, 6, 0),
        (STEP, tl.float64, 2.5, False, 1, 6, 0),
        (ENCODE, tl.float32, 1.0, True, 1, 4, 2),
        (APPLY, tl.float32, 1.0, True, 11, 2, 1),
        (APPLY, tl.float64, float("inf"), True, 2, 2, 1),
    ]
    for capability in (80, 90):
        for job, dtype, q, commit, planes, reads, writes in cases:
            constants = {"JOB": job, "DTYPE": dtype, "Q": q, "COMMIT": commit, "PLANES": planes, "BLOCK": BLOCK}
            signature = {"header": "*i64", "blocks": "*i64", "tallies": "*fp64", "planes": "*u8"}
            source = ASTSource(sign_kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
            built = triton.compile(source, target=GPUTarget("cuda", capability, 32), options=compile_options(dtype))
            ptx = built.asm["ptx"]
            assert f".target sm_{capability}" in ptx
            assert_fills_half(built, (capability, job, dtype, q))
            assert job != APPLY or not re.search(r"ld\.global\S*\.[bu]8", ptx)
            each = BLOCK * dtype.primitive_bitwidth // (128 * 32 * COMPILE_OPTIONS["num_warps"])
            wide = r"\.global\S*\.(?:v4\.b32|v2\.b64)"
            assert len(re.findall("ld" + wide, ptx)) == reads * each, (job, dtype)
            assert len(re.findall("st" + wide, ptx)) == writes * each, (job, dtype)
            assert not re.search(r"\b(atom|red)\.", ptx)
            assert dtype != tl.float32 or "fma.rn.f32" not in ptx


def check_codec_ptx():
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from signsvrg.kernels.codec.triton import BAND, COMPILE_OPTIONS, decode_kernel, encode_kernel

    kinds = {"table": "*i64", "messages": "*u8", "sent": "*u8", "actions": "*i32", "gain": "fp32"}
    kinds |= {
        "message_stride": "i32",
        "count": "i32",
        "BAND": "constexpr",
        "FEEDBACK": "constexpr",
        "BITS": "constexpr",
    }
    cases = [(encode_kernel, {}), (decode_kernel, {"FEEDBACK": True}), (decode_kernel, {"FEEDBACK": False})]
    cases = [(kernel, constants | {"BITS": bits}) for kernel, constants in cases for bits in (1, 2)]
    for capability in (80, 90):
        for kernel, constants in cases:
            signature = {name: kinds.get(name, "*fp32") for name in kernel.arg_names}
            source = ASTSource(kernel, signature, constants | {"BAND": BAND})
            built = triton.compile(source, target=GPUTarget("cuda", capability, 32), options=COMPILE_OPTIONS)
            assert_fills_half(built, (capability, kernel.__name__, constants))
            assert not re.search(r"\b(atom|red)\.|fma\.rn\.f32", built.asm["ptx"])


def test_kernels_compile_to_wide_loads_at_half_occupancy_without_atomics(tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


if __name__ == "__main__":
    check_ptx()
    check_codec_ptx()
