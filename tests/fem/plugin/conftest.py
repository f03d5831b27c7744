import pytest


@pytest.fixture
def taping():
    """The test is annotated, on a tape of its own."""
    from firedrake.adjoint import continue_annotation, pause_annotation, set_working_tape

    continue_annotation()
    with set_working_tape():
        yield
    pause_annotation()
