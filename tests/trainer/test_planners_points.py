"""Operating points of cases with placeholders for P limits, or with fixed injections."""

from dataclasses import replace

import numpy as np
import pytest

from gridshed_trainer.points.units import committed
from gridshed_trainer.starter import first_study
from gridshed_trainer.starter_points import recorded_text, survey
from gridshed_trainer.study.study import load_study
from tests.support.small_raw import loaded, raw


def two_units(pt, pb):
    return raw(unit=f"3,'G2',30,0,80,-80,1.0,0,100,0,0.25,0,0,1,1,100,{pt},{pb}")


@pytest.mark.parametrize(("pt", "pb", "offers"), [(100, 0, 0.2), (9999, -9999, 0), (5000, 0, 0)])
def test_init_varies_no_offers_over_placeholders(tmp_path, pt, pb, offers):
    (case := tmp_path / "grid.raw").write_text(two_units(pt, pb))
    text, warnings = first_study(str(case), path := tmp_path / "study.yaml")
    path.write_text(text)
    study = load_study(path)
    assert study.settings.operating_points.offers == offers
    assert any("offers is 0" in one and "generator 2" in one for one in warnings) == (not offers)
    assert survey(study).mostly_usable
    assert f"offers: {offers} " in recorded_text({"loads": path}, None, bool(offers))


@pytest.mark.parametrize(("fixed_mw", "runs"), [(0, True), (-100, False)])
def test_an_infeed_displaces_units(tmp_path, fixed_mw, runs):
    case = loaded(tmp_path, two_units(120, 100))
    case = replace(case, buses=replace(case.buses, fixed_mva=np.array([0, fixed_mw, 0], complex)))
    assert committed(case, np.zeros(2, bool), 0.9, 1.1).generators.in_service.tolist() == [True, runs]
