"""Pickling results whose models hold lambdas and local functions."""

import io
import pickle
from typing import Any, SupportsIndex


class Portable:
    """A result that survives `pickle` and `copy.deepcopy`, with any functions of the user's. It
    packs itself with cloudpickle, which keeps such functions by value."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        import cloudpickle

        class Whole(cloudpickle.Pickler):
            def reducer_override(self, each: Any) -> Any:
                plain = isinstance(each, Portable)
                return object.__reduce_ex__(each, 4) if plain else super().reducer_override(each)

        Whole(content := io.BytesIO()).dump(self)
        return pickle.loads, (content.getvalue(),)

    def __copy__(self) -> Any:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other
