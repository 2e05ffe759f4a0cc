"""Settings as the parameters of a real node."""

import pytest

from star_tracker import InputError, Settings


@pytest.fixture
def declare(ros):
    from rclpy.parameter import Parameter

    from star_tracker_node.node import TrackerNode

    nodes = []

    def declare(**given):
        overrides = [Parameter(name, value=value) for name, value in given.items()]
        nodes.append(TrackerNode("example", parameter_overrides=overrides))
        return nodes[-1], nodes[-1].declare(Settings)

    yield declare
    for node in nodes:
        node.destroy_node()


def test_whole_numbers_will_do_for_floats(declare):
    _, settings = declare(threshold_snr=7, site=[48, 11, 500])
    assert settings == Settings(threshold_snr=7.0, site=(48.0, 11.0, 500.0))
    assert type(settings.threshold_snr) is type(settings.site[0]) is float


def test_quoted_numbers_and_choices_in_capitals_will_do(declare):
    given = {"threshold_snr": "7", "max_stars": "50", "tracking": "False"}
    _, settings = declare(**given, identification_method="Voting")
    assert settings == Settings(
        threshold_snr=7.0, max_stars=50, tracking=False, identification_method="voting"
    )


def test_parameters_describe_their_limits(declare):
    node, _ = declare()
    (limits,) = node.describe_parameter("max_stars").integer_range
    assert (limits.from_value, limits.to_value) == (4, 5000)
    assert "'voting'" in node.describe_parameter("identification_method").additional_constraints


@pytest.mark.parametrize("given", [{"tracking": "yes"}, {"max_stars": 9.5}, {"stack_method": "x"}])
def test_a_bad_parameter_is_named(declare, given):
    with pytest.raises(InputError, match=next(iter(given))):
        declare(**given)
