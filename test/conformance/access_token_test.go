package conformance

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

func TestATokenMayComeInTheQuery(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker(tokenOf("sesame+/=")) + rig.Trigger("t", "", function.URL)})
		for query, want := range map[string]int{
			"access_token=sesame%2B%2F%3D": 202, "p=q&access_token=sesame+/=": 202,
			"access_token=sesame": 401, "access_token=": 401, "token=sesame%2B%2F%3D": 401, "access_token=sesame%zz": 401,
		} {
			answer := rig.Do(t, http.MethodPost, n.Ingress()+"?"+query, rig.Event("e"), nil)
			if answer.Status != want || want == 202 && answer.Header.Get("Cache-Control") != "private" || strings.Contains(string(answer.Body), "sesame") {
				t.Fatalf("%s: %d %v %s", query, answer.Status, answer.Header, answer.Body)
			}
		}
		if shown := fmt.Sprint(function.Await(2), n.Log()); strings.Contains(shown, "sesame") {
			t.Errorf("the token shows in %s", shown)
		}
	})
}

func TestASinkIsNotToldTheSubscribersQuery(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		sink := rig.Subscribe(t, nil)
		subscriber := rig.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, "cannot POST "+r.RequestURI, http.StatusBadRequest)
		}))
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "", subscriber+"/hook?access_token=sesame", "delivery: {"+sinkAt(sink)+"}")})
		n.Send("e", nil)
		call := sink.Next()
		if call.Attribute("knativeerrordest") != subscriber+"/hook" || call.Attribute("knativeerrordata") != inBase64("cannot POST /hook?access_token=REDACTED\n") {
			t.Errorf("the sink got %v", call.Header)
		}
	})
}
