"""`GradientFeatures`, the public face of this package."""

import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import RandomSampler

from lowdim._core.arguments import valid_seed, whole_number
from lowdim._core.errors import warn
from lowdim._core.messages import listed
from lowdim._core.progress import Progress
from lowdim._core.types import Array
from lowdim._reduction import Report, verify
from lowdim.torch._gradients.batch_features import Featurizer
from lowdim.torch._gradients.exact_products import gram_matrix, points_with
from lowdim.torch._gradients.losses import Loss
from lowdim.torch._gradients.parameters import ParameterMaps, choose_names, first_names

_MOST_FEATURES = 1 << 20  # Each parameter has tables of 48 bytes for a feature.


class GradientFeatures:
    """A random projection of each example's gradient, from one forward and one backward pass.

    Inner products of the features are unbiased estimates of those of the gradients, which are never
    formed. The map depends only on `seed`, `k`, and the parameters' names and shapes. The first
    batch is tested against plain autograd. If a parameter fails that test, it gets a separate
    backward pass for each example, or an error names it. The model is left with no hook and no
    `.grad`.

    Parameters
    ----------
    model : torch.nn.Module
        The model. Call its `eval()` first, if it has dropout or batch norm.
    loss : callable
        `loss(model, batch)` gives one loss for each example. A batch is a tensor, or a list, tuple
        or mapping of them, with the examples on the first axis. It is moved to the model's device.
    k : int, default 4096
        The number of features for each example.
    seed : int, default 0
        The seed of the random numbers.
    parameters : list of str, optional
        The names of the parameters to use. By default, all that require a gradient.

    Examples
    --------
    >>> import torch
    >>> from lowdim.torch import GradientFeatures
    >>> model = torch.nn.Linear(300, 10)
    >>> def loss(model, batch):
    ...     images, labels = batch
    ...     return torch.nn.functional.cross_entropy(model(images), labels, reduction="none")
    >>> features = GradientFeatures(model, loss, k=512)
    >>> features((torch.ones(8, 300), torch.arange(8))).shape
    torch.Size([8, 512])
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        k: int = 4096,
        *,
        seed: int = 0,
        parameters: Iterable[str] | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
        if not callable(loss) or type(loss).__module__ == nn.MSELoss.__module__:
            raise TypeError(
                "loss must be a function loss(model, batch) that gives one loss for each example, "
                f"not {type(loss).__name__}."
            )
        k = whole_number("k", k, 1, _MOST_FEATURES)
        names = choose_names(model, parameters)
        shapes = {name: model.get_parameter(name).shape for name in names}
        self._model = model
        self._maps = ParameterMaps(shapes, k, valid_seed(seed))
        self._featurizer = Featurizer(model, loss, self._maps)

    def __call__(self, batch: Any) -> Tensor:
        """Return the features of a batch's examples.

        Returns
        -------
        Tensor of shape (examples, k)
            float32, on the model's device.
        """
        return self._featurizer.features_of(batch)

    def transform(self, loader: Iterable[Any], out: Array | None = None) -> Array:
        """Return the features of every batch in turn, showing progress.

        Parameters
        ----------
        loader : DataLoader, or any iterable of batches
            The batches.
        out : ndarray of shape (examples, k), optional
            An array that receives the features, and must be float32. If it is memory-mapped, the
            memory that is used does not grow with the number of batches.

        Returns
        -------
        ndarray of shape (examples, k)
            The features of all the examples, in the loader's order.
        """
        if isinstance(loader, Tensor | Mapping):
            raise TypeError("loader must yield batches. For one batch, call features(batch).")
        if out is not None:
            self._require_usable_out(out)
        if isinstance(getattr(loader, "sampler", None), RandomSampler):
            warn("The loader shuffles, so row i is not the data's example i. Pass shuffle=False.")
        parts = [np.empty((0, self._maps.k), np.float32)]
        done = 0
        with Progress("Gradient features", _length_of(loader), "batches") as progress:
            for batch in loader:
                part = self._featurizer.features_of(batch, done).cpu().numpy()
                if out is None:
                    parts.append(part)
                elif done + len(part) > len(out):
                    raise ValueError(
                        f"out has {len(out):,} rows, and the loader has more examples."
                    )
                else:
                    out[done : done + len(part)] = part
                done += len(part)
                progress.advance(1)
        if out is None:
            return np.concatenate(parts)
        if done < len(out):
            raise ValueError(
                f"out has {len(out):,} rows, and the loader gave only {done:,} examples, whose "
                "features are in its first rows. Is drop_last set?"
            )
        return out

    def project(self, gradients: Mapping[str, Tensor | Array]) -> Tensor:
        """Apply the same map to gradients that were made some other way.

        Parameters
        ----------
        gradients : dict
            For each chosen parameter, in any order, its name and a tensor of shape
            (examples, *parameter.shape). A tied parameter is given once, under any of its names.

        Returns
        -------
        Tensor of shape (examples, k)
            float32, on the device of the first parameter's gradients.
        """
        tensors = self._by_first_name(gradients)
        first = next(iter(tensors.values()))
        total = torch.zeros(len(first), self._maps.k, dtype=torch.float32, device=first.device)
        if not len(first):
            return total
        for name, tensor in tensors.items():
            total += self._maps.features_of(name, tensor).to(total.device)
        is_finite = total.isfinite().all(dim=1)
        if not is_finite.all():
            number = int(is_finite.int().argmin())
            raise ValueError(f"The gradient of example {number:,} is not finite in float32.")
        return total

    def check(self, batch: Any) -> Report:
        """Compare a batch's features with its exact gradients, as `verify(metric="dot")` does.

        It runs a backward pass for each example, and several if their gradients do not fit in a
        quarter of the memory. The recall means more with more examples, and needs at least twelve
        examples.

        Returns
        -------
        Report
            How well the features kept the gradients' distances and neighbours.
        """
        features = self(batch).cpu().numpy()
        if len(features) < 2:
            raise ValueError("check compares examples with each other, and so needs at least two.")
        parameters = self._featurizer.parameters()
        with self._featurizer.job_for(batch, parameters) as job:
            gram = gram_matrix(job, list(parameters.values()))
        report = verify(points_with(gram), features, metric="dot")
        width = sum(math.prod(shape) for shape in self._maps.shapes.values())
        return replace(report, bytes_before=len(features) * width * features.itemsize)

    def __repr__(self) -> str:
        width = sum(math.prod(shape) for shape in self._maps.shapes.values())
        return f"<GradientFeatures, {width:,} -> {self._maps.k:,}, seed={self._maps.seed}>"

    def _require_usable_out(self, out: object) -> None:
        if not isinstance(out, np.ndarray) or out.dtype != np.float32:
            given = getattr(out, "dtype", type(out).__name__)
            raise TypeError(f"out must be a NumPy array of float32, not {given}.")
        if out.ndim != 2 or out.shape[1] != self._maps.k:
            raise ValueError(f"out must have shape (examples, {self._maps.k}), not {out.shape}.")
        if not out.flags.writeable:
            raise ValueError("out is read-only. Pass an array that can be written.")

    def _by_first_name(self, gradients: Mapping[str, Tensor | Array]) -> dict[str, Tensor]:
        """Return the user's gradients as tensors, in the order and under the names of the map."""
        if not isinstance(gradients, Mapping):
            raise TypeError(
                "gradients must be a dict of each parameter's name and its gradients, "
                f"not {type(gradients).__name__}."
            )
        shapes = self._maps.shapes
        given_names: dict[str, str] = {}
        for given, name in first_names(self._model, gradients).items():
            if name not in shapes:
                raise ValueError(f"{given} is not among the chosen parameters. Leave it out.")
            if name in given_names:
                raise ValueError(f"{given} is tied to {given_names[name]}. Give only one of them.")
            given_names[name] = given
        missing = [name for name in shapes if name not in given_names]
        if missing:
            raise ValueError(f"gradients lacks {listed(missing)}. Give zeros for unused ones.")
        tensors = {name: _as_tensor(gradients[given_names[name]], name) for name in shapes}
        examples = next(iter(tensors.values())).shape[:1]
        for name, tensor in tensors.items():
            if not examples or tensor.shape != examples + shapes[name]:
                raise ValueError(
                    f"The gradients of {name} have shape {tuple(tensor.shape)}. Each needs one "
                    f"first axis of the examples, and then its own shape, {tuple(shapes[name])}."
                )
        return tensors


def _as_tensor(gradients: object, name: str) -> Tensor:
    """Return one parameter's gradients as a tensor of floats, outside any graph."""
    if isinstance(gradients, np.ndarray):
        gradients = torch.from_numpy(np.require(gradients, requirements=["C", "W"]))
    if not isinstance(gradients, Tensor) or not gradients.is_floating_point():
        given = getattr(gradients, "dtype", type(gradients).__name__)
        raise TypeError(f"The gradients of {name} must be a tensor of floats, not {given}.")
    return gradients.detach()


def _length_of(loader: Iterable[Any]) -> int | None:
    """Return the number of batches, or None if the loader cannot tell."""
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # A DataLoader has a length only if its dataset has.
        return None
