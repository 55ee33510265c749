import os

import pytest

# Set in the environment, so that the interpreters that tests start need no display either.
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def cmdstan(tmp_path_factory):
    """CmdStan's folder, with a cache for the tests. One that CMDSTAN names must work."""
    from pglmm import InputError
    from pglmm._mcecm.samplers.cmdstan_backend import find_cmdstan

    try:
        home = find_cmdstan()
    except InputError:
        if os.getenv("CMDSTAN"):
            raise
        pytest.skip("there is no usable CmdStan; `make test-cmdstan` installs one")
    with pytest.MonkeyPatch.context() as patch:
        cache = os.getenv("PGLMM_CACHE_DIR") or str(tmp_path_factory.mktemp("cache"))
        patch.setenv("PGLMM_CACHE_DIR", cache)
        yield home
