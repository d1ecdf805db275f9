import pytest

from tests.support.fleet import Fleet

pytest.register_assert_rewrite(
    "tests.system.desktop", "tests.system.hosts", "tests.system.images", "tests.system.instants"
)


@pytest.fixture
def fleet(request):
    with Fleet() as made:
        yield made
        logs = "".join(machine.log() for machine in made.machines)
        print(logs)  # shown if the test fails
        assert "has a bug" not in logs and "Sanitizer" not in logs and "runtime error" not in logs
        if any(machine.libvirtd for machine in made.machines):
            marks = {mark.name for mark in request.node.iter_markers()}
            assert marks & {"libvirt", "long", "debian", "released", "both_debians"}, "mark this test as using libvirt"


@pytest.fixture
def home(fleet):
    return fleet.add("home")[0]


@pytest.fixture
def pair(fleet):
    return fleet.add("home", "work")


@pytest.fixture
def trio(fleet):
    return fleet.add("home", "work", "laptop")
