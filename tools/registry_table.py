"""Writes `reclaim/auto/_intercept/registry.json`: where Khronos' registry says that handles are.

Run `./dev python tools/registry_table.py` after an upgrade of `vulkan-object`. The table lists only
what leads to a handle of a device's object. `registry.py` beside it describes its fields.
"""

import json
from pathlib import Path

from vulkan_object import get_vulkan_object

TABLE = Path(__file__).parents[1] / "reclaim/auto/_intercept/registry.json"


class Registry:
    def __init__(self):
        self.source = get_vulkan_object()
        self.structs = self.source.structs
        self.names = {
            alias: each.name
            for each in (*self.structs.values(), *self.source.handles.values())
            for alias in each.aliases
        }
        self.handles = {
            name for name, handle in self.source.handles.items() if self._is_on_device(handle)
        }
        self.with_handles = self._leading_to(self.handles)
        self.with_addresses = self._leading_to({"VkDeviceAddress"}, by_chain=False)
        self.may_have_addresses = self._leading_to({"VkDeviceAddress"})
        self.values = {
            name: field.value
            for enum in self.source.enums.values()
            for field in enum.fields
            for name in (field.name, *field.aliases)
        }

    def _is_on_device(self, handle):
        parent = handle.parent
        return handle.name != "VkQueue" and bool(
            parent and (parent.name == "VkDevice" or self._is_on_device(parent))
        )

    def type_of(self, member):
        return self.names.get(member.type, member.type)

    def extensions_of(self, struct):
        return [self.names.get(name, name) for name in struct.extendedBy]

    def _leading_to(self, types, *, by_chain=True):
        found = set(types)
        extensions_of = self.extensions_of if by_chain else lambda _: []
        while more := {
            name
            for name, struct in self.structs.items()
            if name not in found
            and not struct.returnedOnly
            and found & {*map(self.type_of, struct.members), *extensions_of(struct)}
        }:
            found |= more
        return found

    def member(self, member, place, length):
        entry = {"at": place, "type": self.type_of(member)}
        if pointers := member.cDeclaration.count("*"):
            entry["pointers"] = pointers
        if length is not None:
            entry["length"] = length
        if member.noAutoValidity:
            entry["conditional"] = True
        return entry

    def struct(self, struct):
        members = []
        for member in struct.members:
            if self.type_of(member) not in self.with_handles:
                continue
            entry = self.member(member, member.name, member.length and member.length.split(",")[0])
            if member.selector:
                entry["selector"] = member.selector
            if member.selection:
                entry["selection"] = [self.values[name] for name in member.selection]
            members.append(entry)
        entry = {"members": members}
        if struct.aliases:
            entry["aliases"] = struct.aliases
        if struct.extends and struct.sType:
            entry["sType"] = self.values[struct.sType]
        if (self.with_handles | self.with_addresses) & set(self.extensions_of(struct)):
            entry["chain"] = True
        return entry

    def command(self, command):
        names = [each.name for each in command.params]
        entry = {"inputs": []}
        for index, each in enumerate(command.params[1:], 1):
            if self.type_of(each) not in self.with_handles:
                continue
            length, _, field = (each.length or "").partition("->")
            member = self.member(each, index, names.index(length) if length else None)
            if each.const or not each.pointer:
                entry["inputs"].append(member)
            elif self.type_of(each) in self.handles and not command.name.startswith("vkGet"):
                entry["makes"] = member | ({"field": field} if field else {})
        if command.name.startswith("vkCmd"):
            if "action" in command.tasks:
                entry["action"] = True
            # A call's chains are read only in the structs that lead to handles.
            unread = self.may_have_addresses - self.with_handles
            if (self.with_addresses | unread) & set(map(self.type_of, command.params)):
                entry["addresses"] = True
        return entry

    def table(self):
        commands = {
            name: self.command(command)
            for name, command in self.source.commands.items()
            if command.device
        }
        commands = {name: entry for name, entry in commands.items() if any(entry.values())}
        structs = {
            name: self.struct(self.structs[name]) for name in self.with_handles - self.handles
        }
        address_types = {
            name: self.values[struct.sType]
            for name in self.with_addresses - {"VkDeviceAddress"}
            if (struct := self.structs[name]).extends and struct.sType
        }
        return {"commands": commands, "structs": structs, "address_types": address_types}


def text():
    """The table as JSON, with one line for each command and struct."""
    sections = []
    for section, entries in Registry().table().items():
        lines = [f'"{name}": {json.dumps(entries[name])}' for name in sorted(entries)]
        sections.append(f'"{section}": {{\n' + ",\n".join(lines) + "\n}")
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    TABLE.write_text(text())
