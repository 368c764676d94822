"""Uses each part of the Python helper, as the event's "action" attribute says."""

from databelt import Event, PermanentError, serve


def probe(given):
    match given.attributes.get("action"):
        case "copy":
            data = given.data()
            print(f"got {given.attributes['type']}: {len(data)} bytes", flush=True)
            attributes = {"subject": given.attributes.get("subject"), "readkey": given.key}
            return Event("out.copy", data, {name: value for name, value in attributes.items() if value})
        case "forward":
            return given.forward("out.forward")
        case "gather":
            states = {name: given.named(name) for name in given.attributes["names"].split(",")}
            size = sum(len(s.data) for s in states.values() if s)
            print(f"got {given.attributes['type']}: {size} bytes", flush=True)
            return [Event("out.gather", s.data, {"subject": name, "readkey": s.key}) for name, s in states.items() if s]
        case "count":
            old = given.named("total")
            data = str(int(old.data if old else 0) + 1).encode()
            return Event("out.count", data, {"statename": "total", "stateparent": old.key if old else "none"})
        case "typed":
            attributes = {"id": None, "subject": None, "count": 3, "urgent": True, "time": "1970-01-01T00:00:00.000Z"}
            return Event("out.typed", attributes=attributes)
        case "nested":
            return Event("out.nested", attributes={"place": {"lat": 1}})
        case "bare":
            return "text"
        case "refuse":
            raise PermanentError("refused")


serve(probe)
