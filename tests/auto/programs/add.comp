// Adds each index, plus one, to its value. After a change, run:
//   glslangValidator -V add.comp -o add.spv
#version 450

layout(local_size_x = 4) in;
layout(set = 0, binding = 0) buffer Values { uint values[]; };

void main() {
    values[gl_GlobalInvocationID.x] += gl_GlobalInvocationID.x + 1;
}
