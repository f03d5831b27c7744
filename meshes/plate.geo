// A 2 x 1 plate with rounded corners, three holes and a slot.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1, 0.12};
Disk(2) = {0.42, 0.62, 0, 0.19};
Disk(3) = {0.95, 0.3, 0, 0.13};
Disk(4) = {1.62, 0.33, 0, 0.16};
Rectangle(5) = {1.0, 0.66, 0, 0.6, 0.13, 0.06};
BooleanDifference(6) = {Surface{1}; Delete;}{Surface{2:5}; Delete;};

holes() = Curve In BoundingBox{0.1, 0.1, -1, 1.9, 0.9, 1};
rim() = Abs(Boundary{Surface{6};});
rim() -= holes();
Physical Curve("rim") = {rim()};
Physical Curve("holes") = {holes()};
Physical Surface("plate") = {6};
Mesh.MeshSizeMin = 0.018;
Mesh.MeshSizeMax = 0.018;
