// The half of PFHub 3a's square that lies below its diagonal, about which the dendrite is symmetric.
Point(1) = {0, 0, 0, 480};
Point(2) = {960, 0, 0, 480};
Point(3) = {960, 960, 0, 480};
For i In {1:3}
  Line(i) = {i, i % 3 + 1};
EndFor
Curve Loop(1) = {1:3};
Plane Surface(1) = {1};
Physical Curve("wall") = {1:3};
Physical Surface("wedge") = {1};
