package faults

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// The disk is a small tmpfs, mounted in namespaces that end with a child process.
func TestAFullDisk(t *testing.T) {
	t.Parallel()
	const mountPoint, noMount = "FAULTS_MOUNT_POINT", "cannot mount"
	for name, size := range fillers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if folder := os.Getenv(mountPoint); folder != "" {
				if err := syscall.Mount("tmpfs", folder, "tmpfs", 0, "size=40m"); err != nil {
					t.Fatal(noMount, err)
				}
				fillAndDrain(t, size, func(n *rig.Node) { n.Store = filepath.Join(folder, "store") }, rig.Options{InProcess: true})
				return
			}
			child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
			child.Env = append(os.Environ(), mountPoint+"="+t.TempDir())
			child.SysProcAttr = &syscall.SysProcAttr{
				Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
				UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
				GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
			}
			output, err := child.CombinedOutput()
			if child.Process == nil || bytes.Contains(output, []byte(noMount)) {
				testenv.Missing(t, "user namespaces are not available: %v %s", err, output)
			}
			if err != nil || !bytes.Contains(output, []byte("--- PASS: "+t.Name())) {
				t.Fatalf("%v\n%s", err, output)
			}
		})
	}
}
