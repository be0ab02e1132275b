function mpc = oddities
%ODDITIES  Seven buses with one of each thing that a reader or a solver may get wrong.
%   Bus numbers are neither consecutive nor sorted, and the reference is not the first bus.
%   Losing one of the parallel branches 1 and 2 overloads the other; losing branch 8 cuts off bus 61.

mpc.version = '2';
mpc.baseMVA = 100;

%   bus_i type  Pd   Qd  Gs  Bs area Vm    Va baseKV zone Vmax Vmin
mpc.bus = [
    20    2     20   5   0   0  1    1.02  0  230    1    1.1  0.9;  % load beside a unit
    101   3     0    0   0   0  1    1.03  0  230    1    1.1  0.9;
    7     1     110  30  0   0  1    1     0  230    1    1.1  0.9;
    4500  1     60   20  2   15 1    1     0  115    1    1.1  0.9;  % shunt
    33    1     -10  -2  0   0  1    1     0  115    1    1.1  0.9;  % negative load
    999   4     5    1   0   0  1    1     0  115    1    1.1  0.9;  % isolated
    61    1     8    2   0   0  1    1     0  115    1    1.1  0.9;  % fed by one branch
];

%   bus  Pg  Qg Qmax Qmin Vg    mBase status Pmax Pmin
mpc.gen = [
    101  90  0  80   -60  1.03  100   1      160  10;
    101  45  0  40   -30  1.03  100   1      80   0;   % second unit at a bus
    20   50  0  Inf  -Inf 1.02  100   1      120  0;   % no reactive limits
    7    30  0  20   -20  1     100   0      50   0;   % out of service
];

%   fbus  tbus  r      x     b     rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
    101   7     0.01   0.08  0.02  70    0     0     0     0     1      -360   360;
    7     101   0.01   0.08  0.02  70    0     0     0     0     1      -360   360;  % parallel, reversed
    101   20    0.02   0.16  0.03  100   0     0     0     0     1      -30    30;   % angle limits
    20    7     0.02   0.20  0.03  100   0     0     0     0     1      0      0;
    7     4500  0.002  0.10  0     90    0     0     0.975 0     1      -360   360;  % tap
    20    33    0.002  0.12  0     90    0     0     1     2     1      -360   360;  % phase shifter
    33    4500  0.02   0.10  0.01  0     0     0     0     0     1      -360   360;  % unrated
    4500  61    0.03   0.12  0.01  30    0     0     0     0     1      -360   360;
    101   33    0.002  0.15  0     90    0     0     1     0     0      -360   360;  % out of service
    61    999   0.03   0.12  0.01  30    0     0     0     0     1      -360   360;  % to the isolated bus
];

%   model startup shutdown n
mpc.gencost = [
    2     0       0        3  0.02  15  100  0     0    0;
    2     0       0        2  19    0   0    0     0    0;     % linear
    1     0       0        3  0     0   60   1320  120  3000;  % piecewise linear
    2     0       0        3  0.05  30  0    0     0    0;
];

mpc.bus_name = {
    'Mill 50% tap';
    'St. John''s';
    'Centre {north}';
    'Works; east';
    'Solar';
    'Spare';
    'Hill';
};
