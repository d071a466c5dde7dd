"""`Project`, a projection as a PyTorch layer.

The layer calls one custom operator, which `torch.compile` treats as a whole, inside one autograd
function. A linear map's derivative is the map itself and its backward pass is the adjoint, so the
function's derivatives call the function again, and those of every order are right.
"""

import io
import itertools
import weakref
from typing import Any

import torch
from torch import Tensor

from lowdim._core.container import parse_container, write_saved
from lowdim._loading import restore
from lowdim._reduction import Projection
from lowdim.torch._maps.tensor_map import TensorMap

_FLOAT_TYPES = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
_NO_EXPORT = (
    "Project cannot be exported or traced, as the result would not hold its map. "
    "For that, use a torch.nn.Linear whose weight is the projection's matrix(), and whose bias is "
    "the projection of a row of zeros."
)
_numbers = itertools.count()
_maps_by_number: "weakref.WeakValueDictionary[int, TensorMap]" = weakref.WeakValueDictionary()


def _handle_for(tensor_map: TensorMap) -> Tensor:
    """Return a tensor that holds a new number for the map, and that keeps the map alive.

    A custom operator takes no Python object, and so looks the map up by this number. In a tensor,
    the number is an input of a compiled graph, and so one graph serves all the maps of one shape.
    """
    number = next(_numbers)
    _maps_by_number[number] = tensor_map
    with torch.inference_mode(False):
        handle = torch.tensor(number, device="cpu")
    handle.tensor_map = tensor_map
    return handle


@torch.library.custom_op("lowdim::project", mutates_args=())
def _project_operator(x: Tensor, handle: Tensor, operation: str, width: int) -> Tensor:
    """Apply a map along the last axis, which then has this width.

    The operation is "map", its "linear" part without any centring, or that part's "adjoint".
    """
    tensor_map = _maps_by_number[int(handle)]
    if operation != "map":
        tensor_map = tensor_map.linear_part()
    rows = x.reshape(-1, x.shape[-1])
    result = tensor_map.adjoint(rows) if operation == "adjoint" else tensor_map.apply(rows)
    return result.contiguous().view(*x.shape[:-1], width).detach()


@_project_operator.register_fake
def _shape_of_result(x: Tensor, handle: Tensor, operation: str, width: int) -> Tensor:
    # This is not asked in `forward`, where the compiler of PyTorch 2.11 takes it to be always true.
    if torch.compiler.is_exporting():
        raise RuntimeError(_NO_EXPORT)
    return x.new_empty(*x.shape[:-1], width)


class _ProjectFunction(torch.autograd.Function):
    """The custom operator with its derivatives in both modes, and its rule for `vmap`."""

    @staticmethod
    def forward(x: Tensor, handle: Tensor, operation: str, width: int) -> Tensor:
        return _project_operator(x, handle, operation, width)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str, int], output: Tensor) -> None:
        x, handle, operation, width = inputs
        # Saved tensors may be offloaded as copies, and a copy would not keep the map alive.
        ctx.handle = handle
        ctx.is_adjoint = operation == "adjoint"
        ctx.input_width = x.shape[-1]
        ctx.output_width = width

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        transposed = "linear" if ctx.is_adjoint else "adjoint"
        return _project(gradients[0], ctx.handle, transposed, ctx.input_width), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        derivative = "adjoint" if ctx.is_adjoint else "linear"
        return _project(tangents[0], ctx.handle, derivative, ctx.output_width)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, ...], *inputs: Any) -> tuple[Tensor, int]:
        x, handle, operation, width = inputs
        return _project(x.movedim(in_dims[0], 0), handle, operation, width), 0


# The compiler's front end cannot trace a function that defines `jvp`, and its back end can.
@torch.compiler.allow_in_graph
def _project(x: Tensor, handle: Tensor, operation: str, width: int) -> Tensor:
    return _ProjectFunction.apply(x, handle, operation, width)


class Project(torch.nn.Module):
    """A layer that applies a projection along the last axis, on its input's device.

    It maps (..., d) to (..., k) in the input's type: float64, float32, float16 or bfloat16. The two
    16-bit types are projected in float32. It has derivatives of any order, works under `vmap` and
    `torch.compile`, and has no parameters to train. Its `state_dict` holds the projection.

    Parameters
    ----------
    f : Projection
        Any map whose `d` is not None, random or fitted.

    Examples
    --------
    >>> import torch
    >>> import lowdim
    >>> from lowdim.torch import Project
    >>> layer = Project(lowdim.Hadamard(768, 128))
    >>> layer(torch.ones(4, 10, 768, dtype=torch.bfloat16)).shape
    torch.Size([4, 10, 128])
    """

    def __init__(self, f: Projection) -> None:
        super().__init__()
        if not isinstance(f, Projection):
            raise TypeError(
                f"f must be a lowdim projection, such as Hadamard(d, k), not {type(f).__name__}. "
                "For a result of reduce or pca, pass its .projection."
            )
        self._register(f)

    def _register(self, f: Projection) -> None:
        if f.d is None:
            raise ValueError("Project needs a width. Make the same projection with a d.")
        self._projection = f
        self._handle = _handle_for(TensorMap(f, f.d))
        self._d = f.d
        self._k = f.k

    @property
    def projection(self) -> Projection:
        """The map that this layer applies."""
        return self._projection

    def forward(self, x: Tensor) -> Tensor:
        """Project a tensor of shape (..., d). A row with NaN or infinity has no finite result."""
        if torch.jit.is_tracing():
            raise RuntimeError(_NO_EXPORT)
        if not isinstance(x, Tensor):
            raise TypeError(f"x must be a tensor, not {type(x).__name__}. For an array, call f(X).")
        if x.dtype not in _FLOAT_TYPES:
            raise TypeError(f"x must hold floats of 16 to 64 bits, not {x.dtype}. Call .float().")
        if x.layout != torch.strided or x.is_nested:
            raise TypeError("x must be a dense tensor. For sparse rows, call f(X) with SciPy's.")
        if x.ndim == 0 or x.shape[-1] != self._d:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but this projection takes a last axis of {self._d}."
            )
        return _project(x, self._handle, "map", self._k)

    def extra_repr(self) -> str:
        """Describe the projection when the layer is printed."""
        return repr(self.projection)

    def get_extra_state(self) -> Tensor:
        """Return the projection's saved file as a tensor of bytes, which checkpoints can hold."""
        file = io.BytesIO()
        write_saved(self.projection, file)
        return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Take the projection from a `state_dict`. It must have the shape of the present one."""
        name = "The state_dict's projection"
        if not isinstance(state, Tensor) or state.dtype != torch.uint8:
            raise TypeError(f"{name} must be a tensor of uint8. Convert only a state's floats.")
        f = restore(parse_container(state.cpu().numpy().tobytes(), name), name)
        if not isinstance(f, Projection) or f.shape != self.projection.shape:
            raise ValueError(f"{name} is {f!r}, which does not map {self._d} columns to {self._k}.")
        self._register(f)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the layer without its handle, whose number and tables belong to one process."""
        return {name: value for name, value in super().__getstate__().items() if name != "_handle"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register(self._projection)
