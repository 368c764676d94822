package manifest

import (
	"strings"
	"testing"
)

func TestSilentMistakesGiveOneWarning(t *testing.T) {
	filtered := func(spec string) string { return trigger("t", subscriber+", "+spec) }
	cesql := func(expression string) string { return filtered(`filters: [{cesql: "` + expression + `"}]`) }
	annotated := func(key string) string { return trigger("t, annotations: {"+key+": data}", subscriber) }
	for _, c := range [][2]string{
		{cesql("a = 1 OR LOWR(type) = 'a'"), `m.yaml:9: Trigger default/t: spec.filters[0].cesql: column 10: there is no function "LOWR"`},
		{cesql("time > '2026-01-01'"), "only Integers have an order"},
		{cesql("NOT type = 'a'"), `NOT applies only to "type"`},
		{cesql("NOT type LIKE 'a%'"), `NOT applies only to "type"`},
		{cesql("NOT size > 3"), `NOT applies only to "size"`},
		{cesql("type = 'a' AND type = 'b'"), "no type of event can pass"},
		{filtered("filters: [{exact: {type: a}}, {exact: {type: b}}]"), "spec.filters: no type of event can pass"},
		{filtered("filter: {attributes: {type: frame.*}}"), `spec.filter.attributes: the * in "frame.*" is no wildcard`},
		{filtered("filters: [{not: {prefix: {type: frame.*}}}]"), "spec.filters[0].not.prefix: the *"},
		{annotated("payload"), `metadata.annotations[payload]: ignored; did you mean "databelt.dev/payload"?`},
		{annotated("databelt.dev.payload"), `did you mean "databelt.dev/payload"?`},
		{annotated("dev.databelt/payload"), `did you mean "databelt.dev/payload"?`},
		{knativeObject("Broker", "name: c, annotations: {token-sha256: x}", ""), `did you mean "databelt.dev/token-sha256"?`},

		{cesql("NOT (type = 'a') AND size > '3' AND (NOT a) = b AND NOT a = TRUE AND NOT EXISTS a OR a != 'b'"), ""},
		{filtered("filters: [{any: [{exact: {type: a}}, {exact: {type: b}}]}, {exact: {subject: '*'}}]"), ""},
		{annotated("example.com/payload"), ""},
		{annotated("databelt.dev/payload"), ""},
	} {
		_, warnings := mustLoad(t, broker+c[0])
		if got := strings.Join(warnings, ""); len(warnings) != min(len(c[1]), 1) || !strings.Contains(got, c[1]) {
			t.Errorf("%s\ngave %q\nwant %s", c[0], warnings, c[1])
		}
	}
}
