// An irregular pore, about 2 across.
For i In {0:23}
  angle = 2*Pi*i/24;
  r = 0.8 + 0.2*Cos(2*angle) + 0.16*Sin(3*angle) + 0.05*Cos(5*angle + 1);
  Point(i + 1) = {r*Cos(angle), r*Sin(angle), 0, 0.04};
EndFor
Spline(1) = {1:24, 1};
Curve Loop(1) = {1};
Plane Surface(1) = {1};
Physical Curve("wall") = {1};
Physical Surface("pore") = {1};
