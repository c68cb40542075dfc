from jaxleap.xla.batching import Batching, batched


def over_lanes(function, *args):
    return batched(function, Batching.FENCED, *args)(*args)
