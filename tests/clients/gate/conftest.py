import pytest

from tests.support.gate import Signer
from tests.support.providers import ScriptedProvider


@pytest.fixture
def provider():
    with ScriptedProvider() as stand_in:
        stand_in.signer = Signer(stand_in.url)
        stand_in.keys = [stand_in.signer.public]
        yield stand_in
