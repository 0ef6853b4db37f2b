"""Run the paper's experiments; see ``python -m pymanopt_prox --help``."""

from pymanopt_prox.experiments._command import main

if __name__ == "__main__":
    main()
