// A 2 x 1 section through a composite: seven fibres in a matrix.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.45, 0.28, 0, 0.19};
Disk(3) = {0.38, 0.76, 0, 0.15};
Disk(4) = {0.92, 0.62, 0, 0.22};
Disk(5) = {1.05, 0.17, 0, 0.11};
Disk(6) = {1.45, 0.33, 0, 0.2};
Disk(7) = {1.42, 0.8, 0, 0.12};
Disk(8) = {1.79, 0.66, 0, 0.14};
BooleanFragments{Surface{1}; Delete;}{Surface{2:8}; Delete;} // so that they share their borders

Physical Surface("matrix", 1) = {9};
Physical Surface("inclusion", 2) = {2:8};
Physical Curve("exposed", 3) = Curve In BoundingBox{-0.01, -0.01, -1, 0.01, 1.01, 1};
Mesh.MeshSizeMin = 0.035;
Mesh.MeshSizeMax = 0.035;
