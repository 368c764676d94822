// Uses each part of the JavaScript helper, as the event's "action" attribute says.
import { PermanentError, serve } from "../../../functions/javascript/databelt.mjs";

serve(async (input) => {
  const { action, names, subject, type } = input.attributes;
  switch (action) {
    case "copy": {
      const data = await input.data();
      console.log(`got ${type}: ${data.length} bytes`);
      return { type: "out.copy", subject, readkey: input.key || undefined, data };
    }
    case "forward":
      return input.forward({ type: "out.forward" });
    case "gather": {
      const events = [];
      for (const name of names.split(",")) {
        const state = await input.named(name);
        if (state) events.push({ type: "out.gather", subject: name, readkey: state.key, data: state.data });
      }
      console.log(`got ${type}: ${events.reduce((size, { data }) => size + data.length, 0)} bytes`);
      return events;
    }
    case "count": {
      const old = await input.named("total");
      const data = String(Number(old?.data ?? 0) + 1);
      return { type: "out.count", statename: "total", stateparent: old?.key ?? "none", data };
    }
    case "typed":
      return { type: "out.typed", id: undefined, subject: null, count: 3, urgent: true, time: new Date(0) };
    case "nested":
      return { type: "out.nested", place: { lat: 1 } };
    case "bare":
      return "text";
    case "refuse":
      throw new PermanentError("refused");
  }
});
