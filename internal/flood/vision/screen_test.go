package vision

import (
	"bytes"
	"image"
	"image/color"
	"image/jpeg"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

func paint(width, height int, colour func(x, y int) [3]float64) *Frame {
	noise := rand.New(rand.NewPCG(1, 2))
	picture := image.NewRGBA(image.Rect(0, 0, width, height))
	for y := range height {
		for x := range width {
			c, grain := colour(x, y), noise.Float64()*3-1.5
			level := func(i int) uint8 { return uint8(max(0, min(255, c[i]+grain))) }
			picture.SetRGBA(x, y, color.RGBA{level(0), level(1), level(2), 255})
		}
	}
	return &Frame{Width: width, Height: height, Scale: 1, Pixels: picture}
}

// smeared is synthetic motion blur, with fresh sensor noise on top.
func smeared(f *Frame, dx, dy, radius int) *Frame {
	size := f.Pixels.Rect.Size()
	return paint(size.X, size.Y, func(x, y int) [3]float64 {
		var r, g, b int
		for i := -radius; i <= radius; i++ {
			at := 4 * (max(0, min(size.Y-1, y+i*dy))*size.X + max(0, min(size.X-1, x+i*dx)))
			p := f.Pixels.Pix[at : at+3]
			r, g, b = r+int(p[0]), g+int(p[1]), b+int(p[2])
		}
		n := float64(2*radius + 1)
		return [3]float64{float64(r) / n, float64(g) / n, float64(b) / n}
	})
}

// saved is the frame after a camera's JPEG compression, whose blocks have edges of their own.
func saved(t *testing.T, f *Frame) *Frame {
	t.Helper()
	var file bytes.Buffer
	if err := jpeg.Encode(&file, f.Pixels, &jpeg.Options{Quality: 85}); err != nil {
		t.Fatal(err)
	}
	frame, err := Decode(file.Bytes())
	if err != nil {
		t.Fatal(err)
	}
	return frame
}

// clouded is a synthetic, uneven veil of about the given opacity.
func clouded(f *Frame, opacity float64) *Frame {
	size := f.Pixels.Rect.Size()
	return paint(size.X, size.Y, func(x, y int) [3]float64 {
		p, veil := f.Pixels.RGBAAt(x, y), opacity+0.08*math.Sin(float64(x)/90+float64(y)/70)
		return [3]float64{float64(p.R)*(1-veil) + 228*veil, float64(p.G)*(1-veil) + 230*veil, float64(p.B)*(1-veil) + 235*veil}
	})
}

func TestRealFramesPassAndTheirSyntheticallySpoiltVersionsFail(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Data(t, "flood", "frames"), "*.jpg"))
	if len(paths) != 18 {
		t.Fatalf("found %d frames, want 18", len(paths))
	}
	// The race detector makes pixel loops twenty times slower, and these share nothing.
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		paths = slices.DeleteFunc(paths, func(path string) bool { return filepath.Base(path) != "13940.jpg" })
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			data, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			frame, err := Decode(data)
			if err != nil {
				t.Fatal(err)
			}
			sharpness, cloud := frame.Sharpness(), frame.CloudCover()
			if sharpness < MinSharpness || cloud > MaxCloud {
				t.Errorf("the real frame is refused")
			}
			// In the drone frames, most of these parts show nothing but water.
			eachBlock(frame.Pixels.Rect, 320, func(part image.Rectangle) {
				if part.Dx() < 320 || part.Dy() < 200 || strings.HasPrefix(filepath.Base(path), "000") {
					return
				}
				crop := &Frame{Pixels: shrink(frame.Pixels.SubImage(part), 1)}
				if sharpness := crop.Sharpness(); sharpness < MinSharpness {
					t.Errorf("part %v counts as blurred: sharpness %.2f", part, sharpness)
				}
			})
			moved := smeared(frame, 1, 0, 5)
			motion, defocus, veiled := saved(t, moved).Sharpness(), saved(t, smeared(moved, 0, 1, 5)).Sharpness(), clouded(frame, 0.9).CloudCover()
			if max(motion, defocus) >= MinSharpness || veiled <= MaxCloud {
				t.Errorf("a spoilt version passes")
			}
			t.Logf("sharpness %.2f, moved %.2f, defocused %.2f; cloud %.2f, veiled %.2f", sharpness, motion, defocus, cloud, veiled)
		})
	}
}

func TestCalmWaterIsUsable(t *testing.T) {
	for name, colour := range map[string]func(x, y int) [3]float64{
		"still":    func(int, int) [3]float64 { return [3]float64{40, 70, 80} },
		"muddy":    func(int, int) [3]float64 { return [3]float64{215, 195, 172} },
		"gradient": func(x, y int) [3]float64 { return [3]float64{30 + float64(x)/4, 50 + float64(y)/3, 90} },
		"swell": func(x, y int) [3]float64 {
			wave := 6 * math.Sin(float64(x+y)/12)
			return [3]float64{90 + wave, 120 + wave, 90 + wave}
		},
	} {
		frame := paint(320, 240, colour)
		if sharpness, cloud, boxes := frame.Sharpness(), frame.CloudCover(), frame.Anomalies(); sharpness < MinSharpness || cloud > MaxCloud || len(boxes) > 0 {
			t.Errorf("%s water: sharpness %.2f, cloud %.2f, finds %v", name, sharpness, cloud, boxes)
		}
	}
}
