//go:build linux

package power

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// history is what the senders and the subscriber have seen. It is outside the machine, so no cut touches it.
type history struct {
	mu       sync.Mutex
	problems []string
	// accepted counts the 202s by type. unfinished are the workflows with a 202 whose end has not been seen.
	accepted             map[string]int
	unfinished, finished map[string]bool

	// scenePosted is the last version that was sent, and sceneKnown the last that got a 202 or was read.
	scenePosted, sceneKnown int
	// tallyKnown is the longest version that was read.
	tallyKnown []string
	atCut      versions
}

// versions are those of the two named states.
type versions struct{ scene, tally int }

func newHistory() *history {
	return &history{accepted: map[string]int{}, unfinished: map[string]bool{}, finished: map[string]bool{}}
}

func (h *history) report(format string, arguments ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.add(format, arguments...)
}

func (h *history) add(format string, arguments ...any) {
	h.problems = append(h.problems, fmt.Sprintf(format, arguments...))
}

func (h *history) reported() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.problems)
}

func (h *history) accept(e event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.accepted[e.kind]++
	if e.kind == scene {
		h.sceneKnown = h.scenePosted
	} else if !h.finished[e.workflow] {
		h.unfinished[e.workflow] = true
	}
}

func (h *history) finish(workflow string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.markFinished(workflow)
}

func (h *history) markFinished(workflow string) {
	h.finished[workflow] = true
	delete(h.unfinished, workflow)
}

func (h *history) hasFinished(workflow string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.finished[workflow]
}

func (h *history) waiting() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.unfinished))
}

// nextScene returns the number of the next version. One sender posts them, one at a time.
func (h *history) nextScene() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.scenePosted++
	return h.scenePosted
}

func (h *history) noteCut() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.atCut = versions{h.sceneKnown, len(h.tallyKnown)}
}

// knownAtCut returns the oldest versions that a read which begins now may give.
func (h *history) knownAtCut() versions {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.atCut
}

// readScene checks a version of scene, or nil if there was none.
func (h *history) readScene(data []byte, oldest int) {
	number, _, _ := bytes.Cut(data, []byte("\n"))
	version, _ := strconv.Atoi(string(number))
	whole := data == nil || bytes.Equal(data, sceneData(version))
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case !whole || version > h.scenePosted:
		h.add("the named state %s holds %d bytes that nobody sent", scene, len(data))
	case version < oldest:
		h.add("the named state %s went back from version %d to %d", scene, oldest, version)
	}
	h.sceneKnown = max(h.sceneKnown, version)
}

// readTally checks a version of tally, which lists a workflow for each update.
func (h *history) readTally(data []byte, oldest int) {
	workflows := strings.Fields(string(data))
	h.mu.Lock()
	defer h.mu.Unlock()
	shared := min(len(workflows), len(h.tallyKnown))
	switch {
	case len(workflows) < oldest:
		h.add("the named state %s went back from %d updates to %d", tally, oldest, len(workflows))
	case !slices.Equal(workflows[:shared], h.tallyKnown[:shared]):
		h.add("the named state %s lacks updates that it had before", tally)
	}
	for _, workflow := range workflows[shared:] {
		if h.finished[workflow] {
			h.add("the update of %s was applied twice", workflow)
		}
		h.markFinished(workflow)
		h.tallyKnown = append(h.tallyKnown, workflow)
	}
}
