// An L-shaped bracket with a hole through each leg.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 0.6, 0.18};
Box(2) = {0, 0, 0, 0.18, 0.6, 0.8};
Cylinder(3) = {0.66, 0.3, -0.1, 0, 0, 0.4, 0.13};
Cylinder(4) = {-0.1, 0.3, 0.52, 0.4, 0, 0, 0.12};
BooleanUnion(5) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(6) = {Volume{5}; Delete;}{Volume{3, 4}; Delete;};
Physical Surface("wall") = {Abs(Boundary{Volume{6};})};
Physical Volume("bracket") = {6};
Mesh.MeshSizeMin = 0.045;
Mesh.MeshSizeMax = 0.045;
