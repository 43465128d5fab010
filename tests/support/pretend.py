"""A pretended GPU: tensors stay in main memory, but say that they are on "cuda", and obey a real one's rules."""

import torch
from torch.overrides import TorchFunctionMode

from torch_bamifun.numerics import random

CARD = torch.device("cuda", 0)
ANSWERS = {"device": CARD, "is_cuda": True, "is_cpu": False}
FOLLOW_THE_FIRST = {"copy_", "expand_as", "reshape_as", "view_as", "__getitem__", "__setitem__"}


class CardGenerator(torch.Generator):
    """Its numbers can only fill tensors on the card."""


def _names_card(value):
    return isinstance(value, str | torch.device) and torch.device(value).type == "cuda"


def _tensors(*values):
    """It runs for every operation, and torch's `tree_leaves` takes several times as long."""
    found = []
    for own in values:
        if isinstance(own, torch.Tensor):
            found.append(own)
        elif isinstance(own, (tuple, list, dict)):
            found += _tensors(*(own.values() if isinstance(own, dict) else own))
    return found


def _on_card(tensor):
    return "on_card" in vars(tensor)


class PretendCard(TorchFunctionMode):
    def __init__(self, monkeypatch):
        super().__init__()
        monkeypatch.setattr(
            random, "_generator", lambda device: CardGenerator() if _names_card(device) else torch.Generator()
        )
        monkeypatch.setattr("torch_bamifun.kernels.gpu.checked.is_wanted", lambda: False)
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)  # so no graph is captured

    def _move(self, name, tensor, arguments, keywords):
        places = [
            own for own in (*arguments, keywords.get("device")) if isinstance(own, str | torch.device | torch.Tensor)
        ]
        wanted = name == "cuda" or (name == "to" and _on_card(tensor))
        for place in places:
            wanted = _on_card(place) if isinstance(place, torch.Tensor) else _names_card(place)
        types = (getattr(own, "dtype", own) for own in (*arguments, keywords.get("dtype")))
        dtype = next((own for own in types if isinstance(own, torch.dtype)), tensor.dtype)
        return tensor.to(dtype, copy=wanted != _on_card(tensor)), wanted

    def _place(self, name, arguments, keywords):
        """Whether the result is on the card. It raises where a real one would."""
        every = _tensors(arguments, keywords)
        if name in FOLLOW_THE_FIRST:
            indices = _tensors(arguments[1]) if name.endswith("item__") else []
            if not _on_card(arguments[0]) and any(_on_card(own) for own in indices):
                raise RuntimeError("a tensor on the host was indexed from the card")
            if name == "__setitem__" and indices and len({_on_card(own) for own in _tensors(arguments[::2])}) > 1:
                raise RuntimeError("values were put from one device into another")
            return _on_card(arguments[0])
        found = any(_on_card(own) for own in every)
        if keywords.get("device") is not None:
            found, keywords["device"] = _names_card(keywords["device"]), "cpu"
        elif found and any(own.ndim and not _on_card(own) for own in every):
            raise RuntimeError(f"{name} was given tensors on two devices")
        if found and name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read the card")
        if keywords.get("generator") is not None and isinstance(keywords["generator"], CardGenerator) != found:
            raise RuntimeError(f"{name} was given the generator of another device")
        return found

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, keywords = function.__name__, dict(kwargs or {})
        if name == "_constant":  # of `numerics.replay`, whose argument makes the calls
            with self:
                return function(*args)
        if name == "__get__" and function.__self__.__name__ in ANSWERS and _on_card(args[0]):
            return ANSWERS[function.__self__.__name__]
        if name in ("to", "cpu", "cuda"):
            result, is_on_card = self._move(name, args[0], args[1:], keywords)
        else:
            is_on_card = self._place(name, args, keywords)
            result = function(*args, **keywords)
        if is_on_card:
            for own in _tensors(result):
                own.on_card = True
        return result
