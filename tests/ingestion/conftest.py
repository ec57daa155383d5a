import os

import pytest


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """These tests write hundreds of tiny stores, and none cuts the power."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
