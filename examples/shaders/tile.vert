#version 450
// One quad, drawn as a strip of four vertices.

layout(push_constant) uniform Placement { vec2 corner; vec2 size; } placement;
layout(location = 0) out vec2 uv;

void main() {
    uv = vec2(gl_VertexIndex & 1, gl_VertexIndex >> 1);
    gl_Position = vec4(placement.corner + uv * placement.size, 0.0, 1.0);
}
