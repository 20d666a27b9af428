"""The papers that a methods text may cite, by the words that cite them."""

REFERENCES = {
    "Aja-Fernández et al., 2015": (
        "Aja-Fernández S, Pieciak T, Vegas-Sánchez-Ferrero G. Spatially variant noise estimation in MRI: a "
        "homomorphic approach. Med Image Anal 2015;20:184–197."
    ),
    "Andersson et al., 2003": (
        "Andersson JLR, Skare S, Ashburner J. How to correct susceptibility distortions in spin-echo "
        "echo-planar images: application to diffusion tensor imaging. NeuroImage 2003;20:870–888."
    ),
    "Bastiani et al., 2019": (
        "Bastiani M, Cottaar M, Fitzgibbon SP, et al. Automated quality control for within and between "
        "studies diffusion MRI data using a non-parametric framework for movement and distortion correction. "
        "NeuroImage 2019;184:801–812."
    ),
    "Cordero-Grande et al., 2019": "Cordero-Grande L, Christiaens D, Hutter J, Price AN, Hajnal JV. Complex "
    "diffusion-weighted image estimation via matrix recovery under general noise models. NeuroImage "
    "2019;200:391–404.",
    "Gorgolewski et al., 2011": (
        "Gorgolewski K, Burns CD, Madison C, et al. Nipype: a flexible, lightweight and extensible "
        "neuroimaging data processing framework in Python. Front Neuroinform 2011;5:13."
    ),
    "Jenkinson et al., 2012": "Jenkinson M, Beckmann CF, Behrens TE, Woolrich MW, Smith SM. FSL. NeuroImage "
    "2012;62:782–790.",
    "Jeurissen et al., 2014": (
        "Jeurissen B, Tournier JD, Dhollander T, Connelly A, Sijbers J. Multi-tissue constrained spherical "
        "deconvolution for improved analysis of multi-shell diffusion MRI data. NeuroImage 2014;103:411–426."
    ),
    "Jones, 2003": "Jones DK. Determining and visualizing uncertainty in estimates of fiber orientation from "
    "diffusion tensor MRI. Magn Reson Med 2003;49:7–12.",
    "Kellner et al., 2016": (
        "Kellner E, Dhital B, Kiselev VG, Reisert M. Gibbs-ringing artifact removal based on local "
        "subvoxel-shifts. Magn Reson Med 2016;76:1574–1581."
    ),
    "Koay and Basser, 2006": (
        "Koay CG, Basser PJ. Analytically exact correction scheme for signal extraction from noisy "
        "magnitude MR signals. J Magn Reson 2006;179:317–322."
    ),
    "Ramos-Llordén et al., 2021": "Ramos-Llordén G, Vegas-Sánchez-Ferrero G, Liao C, Westin CF, Setsompop K, "
    "Rathi Y. SNR-enhanced diffusion MRI with structure-preserving low-rank denoising in reproducing kernel "
    "Hilbert spaces. Magn Reson Med 2021;86:1614–1632.",
    "Tournier et al., 2007": (
        "Tournier JD, Calamante F, Connelly A. Robust determination of the fibre orientation distribution "
        "in diffusion MRI: non-negativity constrained super-resolved spherical deconvolution. NeuroImage "
        "2007;35:1459–1472."
    ),
    "Tournier et al., 2019": (
        "Tournier JD, Smith R, Raffelt D, et al. MRtrix3: a fast, flexible and open software framework for "
        "medical image processing and visualisation. NeuroImage 2019;202:116137."
    ),
    "Veraart et al., 2016": (
        "Veraart J, Novikov DS, Christiaens D, Ades-aron B, Sijbers J, Fieremans E. Denoising of diffusion "
        "MRI using random matrix theory. NeuroImage 2016;142:394–406."
    ),
    "Yeh et al., 2019": (
        "Yeh FC, Zaydan IM, Suski VR, et al. Differential tractography as a track-based biomarker for "
        "neuronal injury. NeuroImage 2019;202:116131."
    ),
}
