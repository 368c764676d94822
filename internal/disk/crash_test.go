package disk

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

const childFolder = "DISK_TEST_CHILD_FOLDER"

// child returns a command that runs this test again, in a process that is given a folder.
func child(t *testing.T, folder string) *exec.Cmd {
	command := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
	command.Env = append(os.Environ(), childFolder+"="+folder)
	return command
}

func TestKilledProcessLosesNothingThatItFinished(t *testing.T) {
	data := storetest.Payload(state.ChunkSize + 1)
	if folder := os.Getenv(childFolder); folder != "" {
		store := openIn(t, folder)
		for i := range 1000 {
			id := fmt.Sprint("p", os.Getpid(), "n", i)
			storetest.Write(t, store.States(), id, data)
			must(t, store.Queue().Commit(t.Context(), []queue.Op{
				{Verb: queue.Append, In: "work", Value: []byte(id)},
				{Verb: queue.Put, In: "holds", Key: id, Value: []byte(strconv.Itoa(i))},
			}, false))
			fmt.Println(id)
			// So the kill, which follows a line, often comes during a compaction.
			must(t, store.(*backend).file.Compact())
		}
		return
	}
	folder := t.TempDir()
	var finished []string
	for round := range 4 {
		command := child(t, folder)
		output, err := command.StdoutPipe()
		must(t, err)
		must(t, command.Start())
		for lines, count := bufio.NewScanner(output), 0; lines.Scan(); count++ {
			finished = append(finished, lines.Text())
			if count == round {
				_, err := Open(folder, quiet)
				storetest.WantMessage(t, err, "in use by another process")
				must(t, command.Process.Kill())
			}
		}
		if command.Wait() == nil {
			t.Fatal("the writer ended before it was killed")
		}
	}
	store := openIn(t, folder)
	rows, err := store.Queue().Scan(t.Context(), "holds", "", "", 10_000)
	must(t, err)
	storetest.WantLanes(t, store.Queue(), map[string]int{"work": len(rows)})
	for _, id := range finished {
		if _, found, err := store.Queue().Get(t.Context(), "holds", id); !found {
			t.Errorf("the commit of %q is lost (error %v)", id, err)
		}
		storetest.WantState(t, store.States(), id, data)
	}
}
