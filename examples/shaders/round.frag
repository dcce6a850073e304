#version 450

layout(binding = 0) uniform sampler2D picture;
layout(location = 0) in vec2 uv;
layout(location = 0) out vec4 colour;

void main() {
    vec2 offset = uv * 2.0 - 1.0;
    float squared = dot(offset, offset);
    vec3 texel = texture(picture, uv).rgb;
    if (squared > 1.0) {
        discard;
    }
    colour = vec4(texel * (0.35 + 0.65 * sqrt(1.0 - squared)), 1.0);
}
