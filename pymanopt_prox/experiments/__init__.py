"""The paper's experiments. Run them with ``python -m pymanopt_prox``."""

__all__: list[str] = []
