"""A strict second device, "emu", that computes on the CPU and keeps CUDA's rules.

Importing this registers the device for the whole process, so only the ``check_*.py`` files do, which
``test_emulated.py`` runs in a process of their own. Streams, memory limits, speed, the behaviour of cuSPARSE and
cuSOLVER, and autograd through sparse tensors are not emulated.
"""

import collections
import contextlib
import functools
import itertools
import sys
from unittest import mock

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("emu")
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("emu", 0)
CPU = torch.device("cpu")
aten = torch.ops.aten
COUNTS = collections.Counter()
SITES = collections.Counter()
# no_float64: as MPS. atomics: scattered sums add in a random order.
# The device also obeys torch's own switches for TF32 products and for deterministic algorithms.
MODES = {"no_float64": False, "atomics": False}
_order = torch.Generator().manual_seed(0)
_SYNCS = {"_local_scalar_dense": 1, "nonzero": 1, "_unique2": 1, "unique_dim": 1, "unique_consecutive": 1, "equal": 1,
          "masked_select": 1, "bincount": 2, "_linalg_check_errors": 1, "_linalg_eigh": 1, "_linalg_svd": 1,
          "_to_sparse_csr": 1, "_to_sparse": 1}  # fmt: skip
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}  # where the factors start
_TAKE_CPU_SCALARS = {"floor_divide", "rsub", "mul", "where"}
_NO_CPU_SCALAR = {"clamp", "lerp", "addcmul", "addcdiv"}  # pointwise, but stricter than the binary ops


def _note(kind, amount=1):
    COUNTS[kind] += amount
    frame = sys._getframe(1)
    while frame and "/torchbnp/" not in frame.f_code.co_filename:
        frame = frame.f_back
    if frame:
        SITES[kind, f"{frame.f_code.co_filename.rsplit('/torchbnp/', 1)[1]}:{frame.f_lineno}"] += amount


def _copied(way, tensor):
    """Copies down wait for the device. So do copies up from pageable memory, which are counted apart."""
    parts = [tensor.values(), tensor.col_indices(), tensor.crow_indices()] if tensor.is_sparse_csr else [tensor]
    if size := sum((part._values() if part.is_sparse else part).nbytes for part in parts):
        _note("syncs" if way == "down" else "uploads")
        _note(f"bytes_{way}", size)


def _wrap(value):
    if not isinstance(value, torch.Tensor):
        return type(value)(map(_wrap, value)) if type(value) in (list, tuple) else value
    if MODES["no_float64"] and value.dtype == torch.float64:
        raise TypeError("Cannot convert a tensor to float64: this device, like MPS, does not support float64")
    with torch.inference_mode(value.is_inference()):
        return (Dense if value.layout == torch.strided else Sparse)(value)


def _unwrap(value):
    if type(value) in (list, tuple):
        return type(value)(map(_unwrap, value))
    return value.host if isinstance(value, Dense) else value


def _check(name, func, args, kwargs):
    """CUDA's rules on which arguments may be on the CPU."""
    free = []
    if name in ("index", "index_put", "_index_put_impl"):
        if not isinstance(args[0], Dense) and any(isinstance(index, Dense) for index in args[1]):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        free = [index for index in args[1] if index is not None]
        for index in free:
            if not isinstance(index, Dense):
                _copied("up", index)
            elif index.dtype == torch.bool and (name == "index" or args[2].ndim or len(free) > 1):
                _note("syncs")
        free += [args[2]] if name != "index" and not args[2].ndim else []
    elif name in ("masked_fill", "fill", "index_fill"):
        free = [args[-1]] if isinstance(args[-1], torch.Tensor) and not args[-1].ndim else []
    elif name not in _NO_CPU_SCALAR and (
        name in ("floor_divide", "rsub", "mul", "where") or (func and _pointwise(func))
    ):
        written = func is not None and func._schema.is_mutable and "out" not in kwargs
        free = [a for a in args[written:] if isinstance(a, torch.Tensor) and not a.ndim]
    lists = [given if type(given) in (list, tuple) else [given] for given in (*args, *kwargs.values())]
    for a in itertools.chain(*lists):
        if isinstance(a, torch.Generator):
            raise RuntimeError(f"Expected a 'emu' device type for generator but found '{a.device.type}'")
        if isinstance(a, torch.Tensor) and not isinstance(a, Dense) and not any(a is f for f in free):
            raise RuntimeError(f"Expected all tensors to be on the same device, but found emu:0 and cpu in {name}")
    weighted = name == "bincount" and len(args) > 1 and args[1] is not None
    with_indices = name in ("median", "nanmedian") and len(args) > 1
    if torch.are_deterministic_algorithms_enabled() and (weighted or with_indices or name == "put"):
        raise RuntimeError(f"{name} does not have a deterministic implementation on CUDA")


@functools.cache
def _is_composite(func):
    return func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


@functools.cache
def _pointwise(func):
    plain = getattr(aten, func.overloadpacket.__name__.strip("_"), func.overloadpacket)
    return any(torch.Tag.pointwise in getattr(plain, overload).tags for overload in plain.overloads())


def _as_cuda_would(name, args):
    """Refuse the products that CUDA lacks, and apply the modes that change values."""
    if name in _PRODUCTS and args[_PRODUCTS[name]].layout == args[_PRODUCTS[name] + 1].layout == torch.strided:
        at = _PRODUCTS[name]
        a, b = args[at : at + 2]
        if not a.is_floating_point():
            raise RuntimeError(f'"{name}_cuda" not implemented for {a.dtype}')
        is_tf32 = torch.backends.cuda.matmul.fp32_precision == "tf32"
        if is_tf32 and a.dtype == torch.float32 and b.ndim > 1 and min(a.shape[-2], b.shape[-1]) > 1:
            args[at : at + 2] = [((v.contiguous().view(torch.int32) + 4096) & -8192).view(v.dtype) for v in (a, b)]
    elif name == "_int_mm" and (len(args[0]) <= 16 or args[1].shape[0] % 8 or args[1].shape[1] % 8):
        raise RuntimeError("_int_mm on CUDA needs more than 16 rows, and other sizes that are multiples of 8")
    elif MODES["atomics"] and name in ("index_add", "scatter_add") and args[3].ndim:
        order = torch.randperm(args[2].shape[args[1] if name == "scatter_add" else 0], generator=_order)
        args[2] = args[2].index_select(args[1] if name == "scatter_add" else 0, order)
        args[3] = args[3].index_select(args[1], order)
    elif MODES["atomics"] and name == "bincount" and len(args) > 1 and args[1] is not None:
        order = torch.randperm(len(args[0]), generator=_order)
        args[:2] = args[0][order], args[1][order]
    return args


def _run(func, *args, **kwargs):
    name = func.overloadpacket.__name__.removesuffix("_")
    if _is_composite(func):
        return func.decompose(*args, **kwargs)  # these arrive whole in inference mode
    source = next((a for a in args if isinstance(a, torch.Tensor)), None)
    stays = (kwargs.get("device") or DEVICE).type != "cpu"
    if name == "copy" and isinstance(args[0], Dense) != isinstance(args[1], Dense):
        _copied("up" if isinstance(args[0], Dense) else "down", _unwrap(args[1]))
    elif name == "_to_copy" and isinstance(source, Dense) != stays:
        _copied("up" if stays else "down", _unwrap(source))
    elif "device" not in kwargs or "generator" in kwargs:
        _check(name, func, args, kwargs)
    if syncs := _SYNCS.get(name, int(name == "repeat_interleave" and kwargs.get("output_size") is None)):
        _note("syncs", syncs)
    options = {key: CPU if key == "device" else _unwrap(value) for key, value in kwargs.items()}
    result = func(*_as_cuda_would(name, _unwrap(list(args))), **options)
    if func._schema.is_mutable:
        target = kwargs.get("out", args[0])
        if isinstance(target, Dense) and (target.shape, target.stride()) != (result.shape, result.stride()):
            target.data = _wrap(result)  # after an in-place view op, or a resized ``out``
        return target
    return _wrap(result) if stays else result


class Dense(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()} if cls is Dense else {}
        self = torch.Tensor._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, *args, **(kwargs or {}))

    def numpy(self):
        raise TypeError("can't convert emu:0 device type tensor to numpy. Use Tensor.cpu() first.")

    def tolist(self):
        return self.detach().cpu().tolist()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def __reduce_ex__(self, protocol):
        return torch.Tensor.to, (self.detach().cpu(), DEVICE)

    def __repr__(self):
        return f"emu({self.host!r})"


class Sparse(Dense):
    """A wrapper cannot have a sparse layout, so these are handled a level up, as whole functions."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").strip("_")
        if name == "get" and (field := func.__self__.__name__) in ("device", "is_cpu"):
            return DEVICE if field == "device" else False
        inner = _unwrap(args)
        if name in ("to", "cpu"):
            probe = func(_wrap(torch.empty(0, dtype=inner[0].dtype)), *args[1:], **kwargs)
            result = inner[0].to(probe.dtype)
            if isinstance(probe, Dense):
                return _wrap(result)
            _copied("down", result)
            return result
        _check(name, None, args, kwargs)
        return _wrap(func(*inner, **kwargs))


def _csr(*parts, _real=torch.sparse_csr_tensor, **options):
    if not any(isinstance(part, Dense) for part in parts):
        return _real(*parts, **options)
    _check("sparse_csr_tensor", None, parts, {})
    # cuSPARSE needs sorted, distinct columns; the CPU does not mind.
    return _wrap(_real(*map(_unwrap, parts), **{**options, "check_invariants": True}))


torch.sparse_csr_tensor = _csr
_library = torch.library.Library("aten", "IMPL")
_FACTORIES = ("empty", "empty_strided", "zeros", "ones", "full", "arange", "eye", "linspace", "logspace",
              "scalar_tensor", "tril_indices", "triu_indices", "rand", "randn", "randint", "randperm")  # fmt: skip
for _name in (*_FACTORIES, "_to_copy"):
    for _op in (getattr(getattr(aten, _name), overload) for overload in getattr(aten, _name).overloads()):
        if any(a.name == "device" for a in _op._schema.arguments) and "names" not in str(_op):
            for _key in ("PrivateUse1", "SparseCsrPrivateUse1", "SparsePrivateUse1")[: 3 if _name == "_to_copy" else 1]:
                _library.impl(_op, lambda *a, _op=_op, **k: _run(_op, *a, **k), _key)


@contextlib.contextmanager
def counted():
    """Yields the counts of the block. ``SITES`` has them by the product's line."""
    COUNTS.clear()
    SITES.clear()
    own = collections.Counter()
    yield own
    own.update(COUNTS)


def modes(**chosen):
    return mock.patch.dict(MODES, chosen)
