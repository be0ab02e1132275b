"""A small PSS/E RAW file with one of each oddity, in version 33 or 35, and pypowsybl's power flow."""

import re

import numpy as np

from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.ols.dispatch import case_dispatch

# Lines: 1-2 twice (one typed in reverse, with a reactor at each end), 2-3, 1-3 (out of service), 3-4
# (across two base voltages). Transformers: 2-5 (CW 1, phase shift), 3-6 (CW 2, CZ 2), 4-6 (CW 3, CZ 3,
# CM 2), and 3-5-7 with three windings. Bus 8 is isolated. The base is not 100 MVA. {35:...}
# stands only in that version, and {rates} pads three ratings to twelve.
_TEMPLATE = """\
{35:@!IC,SBASE,REV,XFRRAT,NXFRAT,BASFRQ
}0, 200.00, {version}, 0, 1, 60.00 / a test
Oddities, 1/2 of them

{35:GENERAL, THRSHZ=0.0001, PQBRAK=0.7
RATING, 1, "RATE1 ", "RATING SET 1"
0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA
@!   I,'NAME        ', BASKV, IDE,AREA,ZONE,OWNER, VM, VA
}1,'NORTH, A/B',230.0,3,1,1,1,1.03,0.0,1.08,0.92,1.1,0.9
2,'MÜHLE',230.0,1,1,1,1,1.01,-2.0
3,'C',230.0,2,1,1,1,1.02,-1.0
4,'D',220.0,1,1,1,1,1.0,-2.0
5,'E',115.0,1,1,1,1,0.98,-4.0
6,'F',69.0,1,1,1,1,1.0,-4.0
7,'G',13.8,2,1,1,1,1.01,-1.0
8,'H',230.0,4
0 / END OF BUS DATA, BEGIN LOAD DATA
2,'1 ',1,1,1,60.0,20.0,0,0,0,0,1,1
2,'2 ',1,1,1,15.0,5.0,0,0,0,0,1,1
4,'1 ',0,1,1,500.0,100.0,0,0,0,0,1,1
5,'1 ',1,1,1,70.0,25.0,0,0,0,0,1,1
6,'1 ',1,1,1,45.0,10.0,0,0,0,0,1,1
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
5,'1 ',1,0.5,12.0
6,'1 ',0,0.0,90.0
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
1,'1 ',90.0,0,150,-150,1.03,0,{35:0,}300,0,1,0,0,1,1,100,250,10,{35:0,}1,1.0
3,'A ',40.0,0,80,-80,1.02,0,{35:0,}100,0,1,0,0,1,1,100,80,0,{35:0,}1,1.0
3,'B ',35.0,0,80,-80,1.02,0,{35:0,}100,0,1,0,0,1,0,100,80,0,{35:0,}1,1.0
7,'1 ',60.0,0,70,-70,1.01,0,{35:0,}100,0,1,0,0,1,1,100,90,0,{35:0,}1,1.0
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
1,2,'1 ',0.02,0.16,0.03,{35:'north',}120,130,140,{rates}0,0,0,0,1,1,0,1,1.0
2,1,'B2',0.02,0.18,0.03,{35:'',}110,0,0,{rates}0,-0.05,0,-0.05,1,1,0,1,1.0
2,3,'1 ',0.03,0.20,0.02,{35:'',}100,0,0,{rates}0.001,0.01,0,0,1,1,0,1,1.0
1,3,'1 ',0.03,0.22,0.02,{35:'',}100,0,0,{rates}0.002,0,0,0,0,1,0,1,1.0
3,4,'1 ',0.01,0.10,0.01,{35:'',}90,0,0,{rates}0,0,0,0,1,1,0,1,1.0
0 / END OF BRANCH DATA{35:
0 / END OF SYSTEM SWITCHING DEVICE DATA}, BEGIN TRANSFORMER DATA
2,5,0,'1 ',1,1,1,0.001,-0.004,2,'T1',1,1,1.0
0.004,0.15,100
1.02,0,3.0,80,0,0,{rates}0,0,{35:0,}1.1,0.9,1.1,0.9,33,0,0,0
0.99,0
3,6,0,'1 ',2,2,1,0,0,2,'T2',1,1,1.0
0.003,0.09,50
234.6,230,0,50,0,0,{rates}0,0,{35:0,}1.1,0.9,1.1,0.9,33,0,0,0
69.0,69
4,6,0,'1 ',3,3,2,30000,0.005,2,'T3',1,1,1.0
120000,0.08,40
1.0,225,0,40,0,0,{rates}0,0,{35:0,}1.1,0.9,1.1,0.9,33,0,0,0
1.0,69
3,5,7,'T ',1,2,1,0.0005,-0.002,2,'T4',1,1,1.0
0.002,0.10,100,0.003,0.08,50,0.003,0.11,50,1.0,0.0
1.01,0,0,100,0,0,{rates}0,0,{35:0,}1.1,0.9,1.1,0.9,33,0,0,0
0.99,0,-1.5,95,0,0,{rates}0,0,{35:0,}1.1,0.9,1.1,0.9,33,0,0,0
1.0,0,0,75,0,0,{rates}0,0,{35:0,}1.1,0.9,1.1,0.9,33,0,0,0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
0 / END OF AREA DATA, BEGIN TWO-TERMINAL DC DATA
0 / END OF TWO-TERMINAL DC DATA, BEGIN VSC DC LINE DATA
0 / END OF VSC DC LINE DATA, BEGIN IMPEDANCE CORRECTION DATA
0 / END OF IMPEDANCE CORRECTION DATA, BEGIN MULTI-TERMINAL DC DATA
0 / END OF MULTI-TERMINAL DC DATA, BEGIN MULTI-SECTION LINE DATA
0 / END OF MULTI-SECTION LINE DATA, BEGIN ZONE DATA
0 / END OF ZONE DATA, BEGIN INTER-AREA TRANSFER DATA
0 / END OF INTER-AREA TRANSFER DATA, BEGIN OWNER DATA
0 / END OF OWNER DATA, BEGIN FACTS DEVICE DATA
0 / END OF FACTS DEVICE DATA, BEGIN SWITCHED SHUNT DATA
6,{35:'1 ',}0,0,1,1.05,0.95,0,{35:0,}100,'',10.0,{35:1,}3,5.0
0 / END OF SWITCHED SHUNT DATA, BEGIN GNE DATA
0 / END OF GNE DATA, BEGIN INDUCTION MACHINE DATA
0 / END OF INDUCTION MACHINE DATA{35:, BEGIN SUBSTATION DATA
0 / END OF SUBSTATION DATA}
Q
"""


def raw_text(version=33):
    text = re.sub(r"\{35:([^}]*)\}", r"\1" if version == 35 else "", _TEMPLATE)
    return text.format(version=version, rates="0," * 9 if version == 35 else "")


def write_raw(folder, *changes, version=33):
    """Each change is a pair of old and new text."""
    text = raw_text(version)
    for old, new in changes:
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    path = folder / "grid.raw"
    path.write_text(text, encoding="utf-8")
    return path


def solve_both(path, case):
    """Our voltages and pypowsybl's, as phasors by bus number, from the file itself.

    pypowsybl is given our units' outputs, since the two share the imbalance differently.
    """
    import pypowsybl as pp

    dispatch = case_dispatch(case)
    ours = PowerFlow(Network(case, dispatch), 60.0).solve(case.buses.pd_mw, case.buses.qd_mvar)
    network = pp.network.load(str(path))
    position = {f"B{number}": index for index, number in enumerate(case.buses.number)}
    units = network.get_generators(all_attributes=True).query("connected")
    for bus, there in units.groupby("bus_breaker_bus_id"):
        network.update_generators(
            id=list(there.index), target_p=[ours.pg_mw[position[bus]] / len(there)] * len(there)
        )
    parameters = pp.loadflow.Parameters(
        distributed_slack=False,
        voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={
            "newtonRaphsonConvEpsPerEq": "1e-9",
            "slackBusPMaxMismatch": "1e-4",
            "generatorsWithZeroMwTargetAreNotStarted": "false",
        },
    )
    assert pp.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    network.per_unit = True
    buses = network.get_bus_breaker_view_buses().query("connected_component == 0").dropna(subset="v_mag")
    at = [position[name] for name in buses.index]
    theirs = buses.v_mag.to_numpy() * np.exp(1j * (buses.v_angle - buses.v_angle.iloc[0]).to_numpy())
    return ours.vm_pu[at] * np.exp(1j * (ours.va_rad[at] - ours.va_rad[at[0]])), theirs
