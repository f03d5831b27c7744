// The T of PFHub benchmark 1c: 100 wide and 120 high, with bar and stem 20 thick.
corners_x() = {0, 20, 20, 60, 60, -40, -40, 0};
corners_y() = {0, 0, 100, 100, 120, 120, 100, 100};
For i In {0:7}
  Point(i + 1) = {corners_x(i), corners_y(i), 0, 1.6};
EndFor
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Physical Curve("wall") = {1:8};
Physical Surface("tee") = {1};
